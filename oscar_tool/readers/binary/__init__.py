"""Binary formats, one a module. Nothing is ever unpickled.

Each has ``describe(table, path, stack)``, which hands the file's arrays to `ArrayTable.add`, its settings to
`table.settings` and the rest to `table.leave_out`. To add a format, write that function, and give the bytes
with which it begins in `containers._FORMATS`. `wav` is the shortest example.
"""
