"""A dose's tables: its curve, its correlations, and the weights along it."""

from kdbformula.balance.disclosure import FEWEST_ROWS
from kdbformula.balance.statistics import STAGES
from kdbformula.output.plots.dose_curve import listed_doses
from kdbformula.output.prose import digits, dose_wording, study_design, wording
from kdbformula.output.tables.document import Row, Table
from kdbformula.output.tables.table_one import WITHHELD
from kdbformula.output.view import View
from kdbformula.records.doses import dose_table

CURVE_NOTE = (
    "The curve is what the outcome would average if every row had that dose. Its intervals are "
    "pointwise, and ESS is the effective size of the rows near the dose."
)


def curve_table(view: View, alpha: float) -> Table:
    analysis = view.analysis
    table = dose_table(analysis, listed_doses(view), alpha)
    precision = table["se"].min()
    rows = []
    for dose, *numbers, size in table.itertuples():
        # A size of 1.0 would place one row at this dose.
        ess = f"<{FEWEST_ROWS}" if view.shared and size < FEWEST_ROWS else digits.fixed(size, 1)
        cells = [digits.scaled(number, precision) for number in numbers]
        rows.append(Row(f"{dose + 0.0:.10g}", [*cells, ess]))  # adding zero drops the sign of -0
    header = ["estimate", "std err", f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.10g}]", "ESS"]
    title = f"Dose-response curve: {dose_wording.level_name(analysis, view.names)}"
    return Table(title, header, rows, corner=view.names(analysis.design.treatment.name))


def correlation_table(view: View) -> Table:
    header, spans = [*STAGES, *STAGES], [("Correlation", 2), ("Mean", 2)]
    by_copy = []
    if is_pooled := study_design.is_pooled(view.analysis):
        header, spans = [*header, "least", "most"], [*spans, ("After, by copy", 2)]
        by_copy = ["correlation_after_min", "correlation_after_max"]
    rows = []
    for row in view.listed.to_dict("records"):
        means = [row[f"mean_{stage}"] for stage in STAGES]
        size = 0.1 if row["binary"] else max(map(abs, means)) / 10  # three decimals, or four digits
        cells = [
            *(digits.fixed(row[f"correlation_{stage}"], 3) for stage in STAGES),
            *(digits.scaled(mean, size) for mean in means),
            *(digits.fixed(row[end], 3) for end in by_copy),
        ]
        # The correlation of a level that one row holds would tell that row's dose.
        rows.append(Row(row["label"], [WITHHELD] * len(cells) if row["withheld"] else cells))
    order = ", the least balanced first" if view.is_folded else ""
    return Table(f"Covariate balance with the dose{order}", header, rows, spans, splits=is_pooled)


def band_table(view: View) -> Table:
    analysis, rows = view.analysis, []
    labels, bands = dose_wording.band_labels(analysis), analysis.dose_bands.to_dict("records")
    for label, band in zip(labels, bands, strict=True):
        shares = [digits.percent(band[f"share_{stage}"]) for stage in STAGES]
        cells = [str(band["rows"]), digits.fixed(band["ess"], 1), *shares]
        is_withheld = view.shared and band["rows"] < FEWEST_ROWS
        rows.append(Row(label, [WITHHELD] * len(cells) if is_withheld else cells))
    return Table(
        f"Effective size along the dose{wording.first_copy(analysis)}",
        ["rows", "effective", *STAGES],
        rows,
        [("Size", 2), ("Share of weight", 2)],
        view.names(analysis.design.treatment.name),
    )
