"""Shows that a model keeps the guarantees, with the same watchers that `mcx test` and `mcx check` run.

A guarantee is owed by one node, whatever its neighbours do. So `node` puts one node among neighbours that may send
anything in the procedures' alphabets and scripts, `search` runs the watchers over all that comes of it, and `report`
tells the result.
"""
