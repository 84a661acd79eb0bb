"""The kinds of panel that the dashboards use, made with Grafana's Foundation SDK."""

from collections.abc import Mapping
from typing import TypeVar

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model

DATASOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")

Panel = stat.Panel | timeseries.Panel | statetimeline.Panel
P = TypeVar("P", stat.Panel, timeseries.Panel, statetimeline.Panel)


def series(metric: str, *matchers: str) -> str:
    """A metric of the chosen instances."""
    return f"diagate_{metric}{{" + ", ".join(['instance=~"$instance"', *matchers]) + "}"


def total(metric: str, *matchers: str, by: str = "", how: str = "sum") -> str:
    return aggregate(how, by, series(metric, *matchers))


def rate(metric: str, *matchers: str, by: str = "") -> str:
    return aggregate("sum", by, f"rate({series(metric, *matchers)}[$__rate_interval])")


def increase(metric: str, *matchers: str, over: str, by: str = "") -> str:
    return aggregate("sum", by, f"increase({series(metric, *matchers)}[{over}])")


def quantile(share: float, metric: str, *matchers: str, by: str = "") -> str:
    buckets = rate(f"{metric}_bucket", *matchers, by=f"le, {by}" if by else "le")
    return f"histogram_quantile({share}, {buckets})"


def aggregate(how: str, by: str, expression: str) -> str:
    return f"{how} by ({by}) ({expression})" if by else f"{how}({expression})"


def fill(panel: P, title: str, description: str, queries: Mapping[str, str], instant: bool = False) -> P:
    """`queries` maps each legend to its PromQL."""
    for name, (legend, expression) in zip("ABCDEF", queries.items(), strict=False):
        query = prometheus.Dataquery().ref_id(name).datasource(DATASOURCE).expr(expression).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel.title(title).description(description).datasource(DATASOURCE)


def colours(first: str, steps: Mapping[float, str]) -> dashboard.ThresholdsConfig:
    rest = [model.Threshold(value, colour) for value, colour in steps.items()]
    return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps([model.Threshold(None, first), *rest])


def texts(names: Mapping[int, tuple[str, str]]) -> list[model.ValueMapping]:
    """Shows a text in a colour in place of each value."""
    return [model.ValueMap({str(value): model.ValueMappingResult(*shown) for value, shown in names.items()})]


def figure(
    title: str, description: str, unit: str, queries: Mapping[str, str], steps: Mapping[float, str]
) -> stat.Panel:
    """The value now: green, or the colour of the highest step that it reaches."""
    return (
        fill(stat.Panel(), title, description, queries, instant=True)
        .unit(unit)
        .thresholds(colours("green", steps))
        .color_mode(style.BigValueColorMode.BACKGROUND)
        .graph_mode(style.BigValueGraphMode.NONE)
        .text_mode(style.BigValueTextMode.VALUE_AND_NAME)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )


def plot(title: str, description: str, unit: str, queries: Mapping[str, str], stack: bool = False) -> timeseries.Panel:
    legend = common.VizLegendOptions().show_legend(True).display_mode(style.LegendDisplayMode.LIST)
    return (
        fill(timeseries.Panel(), title, description, queries)
        .unit(unit)
        .min(0)
        .fill_opacity(35 if stack else 8)
        .stacking(common.StackingConfig().mode(style.StackingMode.NORMAL if stack else style.StackingMode.NONE))
        .show_points(style.VisibilityMode.NEVER)
        .legend(legend.placement(style.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(style.TooltipDisplayMode.MULTI).sort(style.SortOrder.DESCENDING))
    )


def timeline(
    title: str, description: str, queries: Mapping[str, str], names: Mapping[int, tuple[str, str]]
) -> statetimeline.Panel:
    # Colouring by thresholds would show their ranges in place of the names.
    colour = dashboard.FieldColor().mode(model.FieldColorModeId.FIXED)
    panel = fill(statetimeline.Panel(), title, description, queries)
    return panel.mappings(texts(names)).color_scheme(colour).fill_opacity(70)


def variable(name: str, label: str, selector: str) -> dashboard.QueryVariable:
    """A choice among the values of the label `name`, all at first."""
    return (
        dashboard.QueryVariable(name)
        .label(label)
        .datasource(DATASOURCE)
        .query(f"label_values({selector}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(model.VariableOption(selected=True, text="All", value="$__all"))
    )


def board(name: str, description: str, rows: Mapping[str, list[Panel]]) -> dashboard.Dashboard:
    """The panels of a row share its width."""
    others = dashboard.DashboardLink("diagate").type(model.DashboardLinkType.DASHBOARDS).tags(["diagate"])
    made = (
        dashboard.Dashboard(f"diagate: {name}")
        .uid(f"diagate-{name}")
        .description(description)
        .tags(["diagate"])
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True).keep_time(True))
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(variable("instance", "Instance", "diagate_build_info"))
    )
    count = 0
    for title, panels in rows.items():
        count += 1
        made.with_row(dashboard.Row(title).id(count))
        height = 6 if all(isinstance(panel, stat.Panel) for panel in panels) else 8
        for panel in panels:
            count += 1
            made.with_panel(panel.id(count).span(24 // len(panels)).height(height))
    return made
