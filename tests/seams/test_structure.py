"""The rules of the source's layout that the import contracts cannot express."""

import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import grimp

from tests.helpers.harness import ROOT, wal_capture

PACKAGES = (ROOT / "worker" / "ftsync", ROOT / "producers" / "ftsync_producers")
MODULES = {
    str(path.relative_to(root.parent)): path for root in PACKAGES for path in root.rglob("*.py")
}
OWN_TABLES = (
    "meta|sync_state|generations|pending|scans|failures|abandoned|deferred_events|counters"
    "|backlog_span|failure_count"
)


def modules_with(pattern):
    return {name for name, path in MODULES.items() if re.search(pattern, path.read_text())}


def outside(modules, *folders):
    return {name for name in modules if not name.startswith(folders)}


def test_no_folder_has_more_than_15_modules():
    sizes = Counter(path.parent for path in MODULES.values())
    assert {folder: size for folder, size in sizes.items() if size > 15} == {}


def test_there_is_no_import_circle_even_for_type_checking():
    graph = grimp.build_graph("ftsync", "ftsync_producers", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # raises CycleError, naming the circle
    assert order.index("ftsync.config") < order.index("ftsync.cli.main")


def test_one_package_owns_the_index_files_tables():
    writers = modules_with(rf"(INTO|UPDATE|DELETE FROM) ({OWN_TABLES})\b")
    readers = modules_with(rf"(FROM|JOIN) ({OWN_TABLES})\b")
    assert writers and outside(writers, "ftsync/indexfile/") == set()
    # An application that waits has only the producers' package, so that package reads them too.
    assert outside(readers, "ftsync/indexfile/", "ftsync_producers/shared/") == set()


def test_only_the_registries_and_the_config_ask_which_implementation_they_have():
    names = "fts|localized|vector|wal|outbox|d1"
    asking = modules_with(
        rf'(kind|capture) (==|!=|in|not in) \(?"({names})"|\.bindings?\b|state\.wal\b'
    )
    assert outside(
        asking,
        *("ftsync/sources/", "ftsync/destinations/", "ftsync/kinds/"),
        *("ftsync_producers/shared/sources/", "ftsync_producers/codeindex/"),
    ) == {
        "ftsync/config.py",
        "ftsync_producers/shared/config/project.py",
        "ftsync_producers/shared/state.py",  # the config as it was last applied
    }


@wal_capture
def test_a_search_loads_neither_the_sql_parser_nor_rq_through_a_registry(notes):
    script = f"""if True:
        import sys, ftsync
        from ftsync.sources.registry import source_classes
        ftsync.Searcher({str(notes.path)!r}).search("notes", "word")
        source_classes()
        print(*sys.modules)"""
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "ftsync.sources.wal.source" in loaded
    assert not {"sqlglot", "rq"} & set(loaded)
