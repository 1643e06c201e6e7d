"""`zoplan identify`: the files of logs, and the report of a fit."""
