"""Making a Prometheus metric out of samples."""

from collections.abc import Iterable, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

Sample = tuple[Sequence[object], float | None]


def family(
    kind: type[GaugeMetricFamily | CounterMetricFamily],
    name: str,
    meaning: str,
    labels: str,
    samples: Iterable[Sample],
) -> Metric:
    """`labels` are separated by spaces. A sample with no value is left out."""
    made = kind(f"ftsync_{name}", meaning, labels=labels.split())
    for values, value in samples:
        if value is not None:
            made.add_metric([str(label) for label in values], float(value))
    return made
