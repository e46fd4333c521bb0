"""Binary formats, one a module. Nothing is ever unpickled.

Each format's module has one function, ``describe(table, path, stack)``, which returns nothing. Its parameters are:

table : ArrayTable
    Takes the file's arrays through `add`, its attributes in `settings`, and the rest through `leave_out`.
path : Path
    The file.
stack : ExitStack
    Keeps open whatever the arrays are read from, until the recording is closed.

To add a format, write that function, and list the bytes with which the format begins in `containers._FORMATS`.
`npy` is the shortest example. The formats share five modules: `stored` reads an array in pieces, `arrays` makes
columns of it, `legends` gives those their labels and units, `packing` applies their scales and missing values, and
`failures` says why a file could not be read. `attributes` turns what a file holds into the text of settings.
"""
