"""No file of the package imports itself by way of others, not even for type checking alone."""

import graphlib

import grimp


def test_there_is_no_import_circle():
    graph = grimp.build_graph("nur_async", exclude_type_checking_imports=False, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100
