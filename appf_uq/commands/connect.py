"""``appf-uq connect``: whether a plant or a load may connect, and if not, what would help."""

import argparse
from dataclasses import fields, replace
from typing import Any

from appf_uq.commands import RISK_TOO_HIGH
from appf_uq.commands.added_der import DER_FIELDS, given_plans, study_at_loads
from appf_uq.commands.arguments import given_flags, read_setup
from appf_uq.commands.jobs import files_of, job_of
from appf_uq.formats.der_table import read_der
from appf_uq.grid.adding.der import DER
from appf_uq.questions.connection.plan import ConnectionOptions
from appf_uq.study.connection import ConnectionQueue

_RESULT = "connection.npz"
_REQUEST = (*DER_FIELDS, "kva", "bus", "customer")


def run(args: argparse.Namespace) -> int:
    requests, setup = _requests(args), read_setup(args)
    flags = given_flags(args, [each.name for each in fields(ConnectionOptions)])
    options = vars(replace(setup.connect, **flags, plans=given_plans(setup, args), rng=setup.seed))
    study = study_at_loads(setup, args.load, options["output"])
    files = files_of("connection.json", _RESULT, ConnectionQueue.TABLES)
    with job_of(args, f"{setup.name}-connection", files) as job:
        judge: Any = study.connect_queue if args.queue else study.connect
        found = judge(requests, **options, **job.options)
        job.write(found, _RESULT)
        job.write_summary(found.to_dict())
    job.tell(found.outline)
    passes = all(each.passes for each in (found if args.queue else [found]))
    return RISK_TOO_HIGH if args.fail and not passes else 0


def _requests(args: argparse.Namespace) -> tuple[DER, ...]:
    flags = given_flags(args, _REQUEST)
    if args.queue:
        if flags or args.der:
            raise ValueError("--queue takes its requests from the file. Drop the request's flags.")
        return read_der(args.queue)
    if args.kw is None or not (args.bus or args.customer):
        raise ValueError("Name the request, as in --bus b12 --kw 500, or give a file with --queue.")
    return (DER.from_dict(flags | {"kind": args.der or "pv"}),)
