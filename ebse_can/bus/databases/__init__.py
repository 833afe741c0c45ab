"""Other people's CAN databases: DBC, KCD, SYM and ARXML."""

from ebse_can.bus.databases.catalog import Catalog
from ebse_can.bus.databases.decoder import Decoder
from ebse_can.bus.databases.loading import load_database, parse_dbc
from ebse_can.bus.databases.measurement import Measurement

__all__ = ["Catalog", "Decoder", "Measurement", "load_database", "parse_dbc"]
