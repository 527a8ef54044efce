"""InfluxQL queries and variables. The SDK has no builder for InfluxDB."""

from dataclasses import dataclass
from typing import Self

from grafana_foundation_sdk.builders.dashboard import QueryVariable
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models.common import DataSourceRef
from grafana_foundation_sdk.models.dashboard import VariableOption, VariableRefresh, VariableSort

DATA_SOURCE = DataSourceRef(type_val="influxdb", uid="iesd")


def tag_filter(tag: str) -> str:
    """A condition that matches a tag to the dashboard variable of that name.

    It is a regular expression, so that Grafana escapes any name.
    """
    return f'"{tag}" =~ /^${{{tag}:regex}}$/'


SITE = tag_filter("site")


@dataclass
class GrafanaQuery(Dataquery, Builder[Dataquery]):
    """A raw InfluxQL query of a panel or an alert rule. `alias` names its series in the legend."""

    text: str
    alias: str = "$col"
    result_format: str = "time_series"
    ref_id: str = "A"

    def build(self) -> Self:
        return self

    def to_json(self) -> dict[str, object]:
        return {
            "refId": self.ref_id,
            "datasource": DATA_SOURCE,
            "query": self.text,
            "rawQuery": True,
            "resultFormat": self.result_format,
            "alias": self.alias,
        }


@dataclass
class AnnotationTarget(GrafanaQuery):
    """The query of a layer of annotations. Its `text` column is shown, with `kind` and `who` as tags."""

    def to_json(self) -> dict[str, object]:
        columns = {
            "fromAnnotations": True,
            "textColumn": "text",
            "tagsColumn": "kind,who",
            "textEditor": True,
        }
        return super().to_json() | columns | {"refId": "Anno", "alias": ""}


def select(fields: str, measurement: str, *conditions: str, by: str = "", alias: str = "") -> GrafanaQuery:
    """The chosen site's points in the dashboard's time range, with a series for each value of a tag."""
    where = " AND ".join([SITE, *conditions, "$timeFilter"])
    group = f' GROUP BY "{by}"' if by else ""
    return GrafanaQuery(
        f'SELECT {fields} FROM "{measurement}" WHERE {where}{group}',
        alias or (f"$tag_{by}" if by else "$col"),
    )


def latest(field: str, measurement: str, factor: float = 1) -> GrafanaQuery:
    """The last value so far, whatever the dashboard's time range."""
    scaled = f'last("{field}")' + (f" * {factor}" if factor != 1 else "")
    return GrafanaQuery(f'SELECT {scaled} AS "{field}" FROM "{measurement}" WHERE {SITE} AND time <= now()')


def variable(tag: str, measurement: str, *, several: bool = False) -> QueryVariable:
    """A dashboard variable that offers a tag's values. With `several`, all are chosen at first."""
    where = "" if tag == "site" else f" WHERE {SITE}"
    built = (
        QueryVariable(tag)
        .label(tag.capitalize())
        .datasource(DATA_SOURCE)
        .query(f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = "{tag}"{where}')
        .refresh(VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(VariableSort.ALPHABETICAL_ASC)
    )
    everything = VariableOption(text="All", value="$__all")
    return built.multi(True).include_all(True).current(everything) if several else built
