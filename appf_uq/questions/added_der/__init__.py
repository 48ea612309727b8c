"""How added DER are judged, for hosting capacity and for connections alike."""
