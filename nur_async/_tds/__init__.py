"""The layouts of GS1's Tag Data Standard.

They lie below `gen2`, which must know a GS1 EPC when it is written. `services.gs1` is their face.
"""
