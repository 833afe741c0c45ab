"""Other people's CAN databases: DBC, KCD, SYM and ARXML."""

from ebse_can.databases.catalog import Catalog
from ebse_can.databases.decoder import Decoder
from ebse_can.databases.loading import load_database, parse_dbc
from ebse_can.databases.measurement import Measurement

__all__ = ["Catalog", "Decoder", "Measurement", "load_database", "parse_dbc"]
