"""One folder for each procedure. The tools find them through `mcx.registry`, and import none by name.

docs/add-a-procedure.md says which parts a folder may have.
"""
