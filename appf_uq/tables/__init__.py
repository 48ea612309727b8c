"""The one reader of users' tables: meters, profiles and lists of DER."""
