from .errors import FeederError as FeederError
from .export import export_script as export_script
from .reader import example_feeder as example_feeder
from .reader import read as read
from .reader import read_script as read_script
