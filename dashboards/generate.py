"""Writes the Grafana dashboards in this folder. Run it with `make dashboards`."""

from pathlib import Path

from grafana_foundation_sdk.builders import common as options
from grafana_foundation_sdk.builders import dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
PROJECT = 'project=~"$project"'
SHARD = f'{PROJECT}, shard=~"$shard"'
INDEX = f'{SHARD}, index=~"$index"'


# Every exporter of a shard reads the same files and reports the same values. So take the max over
# exporters before any sum, or the shard would be counted more than once.
def gauge(name, labels="", match=SHARD):
    return f"max by (project, shard{labels and ', '}{labels}) (ftsync_{name}{{{match}}})"


def rate(name, labels="", match=SHARD):
    return (
        f"max by (project, shard{labels and ', '}{labels}) "
        f"(rate(ftsync_{name}{{{match}}}[$__rate_interval]))"
    )


def by_hop(name):
    return f"sum by (hop) ({rate(name, 'hop')})"


def searches(name, by):
    """Sum over exporters, which is correct here because each counts only its own searches."""
    return f'sum by ({by}) (rate(ftsync_{name}{{{PROJECT}, index=~"$index"}}[$__rate_interval]))'


def quantile(share, name, by="", match=SHARD):
    own = f"le{by and ', '}{by}"
    return f"histogram_quantile({share}, sum by ({own}) ({rate(f'{name}_bucket', own, match)}))"


def thresholds(*steps):
    """Build thresholds from colours and the values between them, as in ("green", 5, "orange")."""
    starts = [None, *steps[1::2]]
    listed = [
        model.Threshold(start, color) for start, color in zip(starts, steps[::2], strict=True)
    ]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(listed)


def _common(panel, title, bad, unit, steps):
    return (
        panel.title(title)
        .description(bad)
        .datasource(SOURCE)
        .unit(unit)
        .thresholds(thresholds(*steps))
    )


def number(title, bad, unit, expression, *steps):
    last = options.ReduceDataOptions().calcs(["lastNotNull"])
    panel = _common(stat.Panel(), title, bad, unit, steps).span(4).height(4).reduce_options(last)
    query = prometheus.Dataquery().expr(expression).instant().ref_id("A")
    return panel.color_mode(common.BigValueColorMode.BACKGROUND).with_target(query)


def graph(title, bad, unit, series, *steps):
    legend = options.VizLegendOptions().show_legend(True).placement(common.LegendPlacement.BOTTOM)
    panel = _common(timeseries.Panel(), title, bad, unit, steps or ["green"])
    panel.span(8).height(8).min(0).legend(legend.display_mode(common.LegendDisplayMode.LIST))
    if steps:
        dashed = common.GraphTresholdsStyleMode.DASHED
        panel.thresholds_style(options.GraphThresholdsStyleConfig().mode(dashed))
    for letter, (name, expression) in zip("ABCD", series.items(), strict=False):
        panel.with_target(
            prometheus.Dataquery().expr(expression).legend_format(name).ref_id(letter)
        )
    return panel


def board(name, title, rows):
    built = (
        dashboard.Dashboard(title)
        .uid(f"ftsync-{name}")
        .tags(["ftsync"])
        .refresh("10s")
        .time("now-30m", "now")
    )
    built.tooltip(model.DashboardCursorSync.CROSSHAIR)
    link = (
        dashboard.DashboardLink("ftsync").type(model.DashboardLinkType.DASHBOARDS).tags(["ftsync"])
    )
    built.link(link.include_vars(True).keep_time(True))
    built.with_variable(
        dashboard.DatasourceVariable("datasource")
        .id("datasource")
        .label("Data source")
        .type("prometheus")
    )
    for label, match in (("project", ""), ("shard", PROJECT), ("index", SHARD)):
        metric = "indexed_entities" if label == "index" else "shard_up"
        variable = dashboard.QueryVariable(label).id(label).label(label.title()).datasource(SOURCE)
        variable.query(f"label_values(ftsync_{metric}{{{match}}}, {label})")
        variable.refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        everything = model.VariableOption(text="All", value="$__all")
        built.with_variable(
            variable.multi(True).include_all(True).all_value(".*").current(everything)
        )
    numbers = iter(range(1, 1000))
    for heading, panels in rows.items():
        built.with_row(dashboard.Row(heading).id(next(numbers)))
        for panel in panels:
            built.with_panel(panel.id(next(numbers)))
    return f"{name}.json", JSONEncoder(sort_keys=True, indent=2).encode(built.build()) + "\n"


TOTAL = f'{SHARD}, stage="total"'
LAG_STEPS = "green", 5, "orange", 30, "red"
ANY_IS_BAD = "green", 1, "red"
NONE_IS_BAD = "red", 1, "green"
PROBLEMS = f"sum({gauge('failed_entities', 'index', INDEX)}) + sum({gauge('failed_events')})"

OVERVIEW = {
    "Is search fresh?": [
        number(
            "Lag",
            "Bad above 30 s: a committed change has waited that long to be searchable.",
            "s",
            f"max({gauge('lag_seconds')})",
            *LAG_STEPS,
        ),
        number(
            "Workers on the least served shard",
            "Bad at 0: no worker syncs that shard.",
            "none",
            f"min({gauge('workers')})",
            *NONE_IS_BAD,
        ),
        number(
            "Redis",
            "Bad when off: workers fall back to polling, and direct events cannot arrive.",
            "bool_on_off",
            f"min(ftsync_redis_up{{{PROJECT}}})",
            *NONE_IS_BAD,
        ),
        number(
            "Unreadable shards",
            "Bad above 0: a file is unreadable or corrupt, or the source has lost ftsync's tables.",
            "none",
            f"sum(1 - {gauge('shard_up')})",
            *ANY_IS_BAD,
        ),
        number(
            "Paused indexes",
            "Bad above 0: a schema change has broken an index's query.",
            "none",
            f"sum({gauge('index_paused', 'index', INDEX)})",
            *ANY_IS_BAD,
        ),
        number(
            "Failures",
            "Bad above 0: some entities or events could not be indexed. See `ftsync failed list`.",
            "none",
            PROBLEMS,
            *ANY_IS_BAD,
        ),
    ],
    "Freshness": [
        graph(
            "Lag by shard",
            "Bad when it climbs in a straight line: that shard has stopped.",
            "s",
            {"{{project}} {{shard}}": gauge("lag_seconds")},
            *LAG_STEPS,
        ),
        graph(
            "Commit to searchable",
            "Bad when p99 stays above a second with no fan-out to explain it.",
            "s",
            {
                "p50": quantile(0.5, "stage_seconds", match=TOTAL),
                "p99": quantile(0.99, "stage_seconds", match=TOTAL),
            },
            "green",
            1,
            "red",
        ),
        graph(
            "Which stage is slow (p95)",
            "Bad when one stage is slow. For publish, check the producer or Redis. "
            "For queued, add workers. For recompute, check the query or the disk. "
            "For embed, check the model.",
            "s",
            {"{{stage}}": quantile(0.95, "stage_seconds", "stage", f'{SHARD}, stage!="total"')},
        ),
    ],
    "Throughput and backlog": [
        graph(
            "Events applied",
            "Bad when it falls to 0 while the backlog grows.",
            "ops",
            {"{{project}} {{shard}}": rate("events_total")},
        ),
        graph(
            "Entities recomputed",
            "Bad when unchanged stays far above written: reconciles are doing needless work.",
            "ops",
            {
                "{{outcome}}": f"sum by (outcome) ({rate('entities_total', 'index, outcome', INDEX)})"
            },
        ),
        graph(
            "Backlog",
            "Bad when it keeps growing: writers are outrunning the workers.",
            "short",
            {
                "events": f"sum({gauge('pending_events')})",
                "entities": f"sum({gauge('pending_entities')})",
            },
        ),
    ],
    "Failures and search": [
        graph(
            "Failed entities and events",
            "Bad when it does not return to 0: those entities cannot be found.",
            "short",
            {
                "{{index}}": f"sum by (index) ({gauge('failed_entities', 'index', INDEX)})",
                "malformed events": f"sum({gauge('failed_events')})",
            },
            *ANY_IS_BAD,
        ),
        graph(
            "HTTP searches",
            "Bad when any are partial or errors: a shard cannot be searched.",
            "reqps",
            {"{{outcome}}": searches("searches_total", "outcome")},
        ),
        graph(
            "HTTP search time (p95)",
            "Bad above 200 ms: see the slow-query log.",
            "s",
            {
                "{{index}}": f"histogram_quantile(0.95, {searches('search_seconds_bucket', 'le, index')})"
            },
            "green",
            0.2,
            "red",
        ),
    ],
}

EACH_INDEX = "{{index}} {{shard}}"
EACH_HOP = "{{hop}} {{shard}}"
D1_REQUESTS = rate("d1_requests_total", "hop, outcome")
DETAIL = {
    "Shard": [
        graph(
            "Workers",
            "Bad at 0, or when it flaps: workers are dying.",
            "none",
            {"shard {{shard}}": gauge("workers")},
        ),
        graph(
            "Jobs waiting",
            "Bad when jobs sit here: no worker is taking them.",
            "none",
            {"{{queue}} {{shard}}": gauge("queue_jobs", "queue")},
        ),
        graph(
            "Events in a batch",
            "Bad near 1,000 for long: the shard is at its limit.",
            "none",
            {"mean {{shard}}": f"{rate('batch_events_sum')} / {rate('batch_events_count')}"},
            "green",
            900,
            "red",
        ),
        graph(
            "Outbox rows",
            "Bad when it grows with no backlog: nothing is trimming the outbox, so run `ftsync maintain`.",
            "short",
            {"shard {{shard}}": gauge("outbox_rows")},
        ),
        graph(
            "File sizes",
            "Bad when a WAL keeps growing: a long reader is blocking checkpoints.",
            "bytes",
            {"{{file}} {{shard}}": gauge("file_bytes", "file")},
        ),
        graph(
            "Reconciles by cause",
            "Bad when steady: each reconcile reads a whole index, and `ftsync explain` says why.",
            "ops",
            {"{{cause}}": f"sum by (cause) ({rate('reconciles_total', 'cause')})"},
        ),
    ],
    "Capture from the WAL": [
        graph(
            "Pages read",
            "Bad when it is far above a few for each commit: scans are frequent.",
            "ops",
            {"shard {{shard}}": rate("pages_read_total")},
        ),
        graph(
            "Page scans by cause",
            "Bad when lost_track is steady: the WAL restarts before the workers have read it.",
            "ops",
            {"{{cause}}": f"sum by (cause) ({rate('page_scans_total', 'cause')})"},
        ),
        graph(
            "Shadow size",
            "Bad when it keeps falling to 0: large changes keep forcing the shadow to be rebuilt.",
            "bytes",
            {"shard {{shard}}": gauge("shadow_bytes")},
        ),
        graph(
            "The source's WAL",
            "Bad when it keeps growing: a long reader blocks checkpoints, or none are run.",
            "bytes",
            {"shard {{shard}}": gauge("file_bytes", match=f'{SHARD}, file="source_wal"')},
            "green",
            256e6,
            "red",
        ),
    ],
    "Shards on D1": [
        graph(
            "Lag at each stage",
            "Bad when either climbs. Pull copies D1 to the replica, and publish sends the index to D1.",
            "s",
            {EACH_HOP: gauge("d1_lag_seconds", "hop")},
            *LAG_STEPS,
        ),
        graph(
            "Waiting at each stage",
            "Bad when it keeps growing: writers are outrunning that stage, or its rate is capped too low.",
            "short",
            {EACH_HOP: gauge("d1_pending", "hop")},
        ),
        graph(
            "Failures in a row",
            "Bad above 1: `ftsync status` names the cause.",
            "none",
            {EACH_HOP: gauge("d1_failures", "hop")},
            "green",
            2,
            "red",
        ),
        graph(
            "Rows read",
            "Bad when compare is steady: events do not name their rows, or two projects share a database.",
            "ops",
            {"{{hop}}": by_hop("d1_rows_read_total")},
        ),
        graph(
            "Rows written",
            "Bad when the day's total nears your quota, which the application shares.",
            "ops",
            {"{{hop}}": by_hop("d1_rows_written_total")},
        ),
        graph(
            "Requests to the gateway",
            "Bad when errors are steady.",
            "reqps",
            {"{{hop}} {{outcome}}": f"sum by (hop, outcome) ({D1_REQUESTS})"},
        ),
        graph(
            "Time for a request",
            "Bad above a second: D1 is overloaded, or a foreign key lacks an SQL index.",
            "s",
            {"{{hop}}": f"{by_hop('d1_request_seconds_total')} / sum by (hop) ({D1_REQUESTS})"},
            "green",
            1,
            "red",
        ),
    ],
    "Index": [
        graph(
            "May be behind, by cause",
            "Bad at 1 for more than a moment: `ftsync status` gives the reason and the fix.",
            "none",
            {"{{cause}}": f"max by (cause) ({gauge('behind', 'cause')})"},
            *ANY_IS_BAD,
        ),
        graph(
            "Entities",
            "Bad on a sudden drop that no deletion explains.",
            "short",
            {EACH_INDEX: gauge("indexed_entities", "index", INDEX)},
        ),
        graph(
            "Coverage and backfill",
            "Bad when it stays flat below 100%: the backfill has stopped.",
            "percentunit",
            {
                f"coverage {EACH_INDEX}": gauge("coverage_ratio", "index", INDEX),
                f"backfill {EACH_INDEX}": gauge("backfill_progress_ratio", "index", INDEX),
            },
        ),
        graph(
            "Entities written",
            "Bad when it is 0 while you know that rows are changing.",
            "ops",
            {EACH_INDEX: rate("entities_total", "index", f'{INDEX}, outcome="written"')},
        ),
        graph(
            "Failures and retries",
            "Bad when retries continue and the failures do not clear.",
            "short",
            {
                f"failed {EACH_INDEX}": gauge("failed_entities", "index", INDEX),
                "retries a second {{shard}}": rate("retries_total"),
            },
            *ANY_IS_BAD,
        ),
        graph(
            "Drift found",
            "Bad above 0: something writes to the source with no event.",
            "ops",
            {EACH_INDEX: rate("drift_total", "index", INDEX)},
        ),
        graph(
            "Paused or unwatched",
            "Bad at 1: fix the schema or run `ftsync apply`.",
            "none",
            {
                f"paused {EACH_INDEX}": gauge("index_paused", "index", INDEX),
                f"unwatched {EACH_INDEX}": gauge("index_unwatched", "index", INDEX),
            },
            *ANY_IS_BAD,
        ),
    ],
}


def dashboards():
    return dict(
        [
            board("overview", "ftsync: overview", OVERVIEW),
            board("detail", "ftsync: shard and index", DETAIL),
        ]
    )


if __name__ == "__main__":
    for file, text in dashboards().items():
        Path(__file__).with_name(file).write_text(text)
