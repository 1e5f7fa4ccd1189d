"""Draw docs/images/coverage-vs-codewords.png. Run it in an environment that has reader-ctl."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from reader_ctl import design_codebook, load_scenario, predict
from reader_ctl.codebooks.prediction import Prediction

OUTPUT = Path(__file__).resolve().parents[1] / "docs/images/coverage-vs-codewords.png"
SIZES = (4, 6, 8, 12, 18, 24, 36, 60, 90, 180)
METHODS = {
    "robust": ("Robust", "#0072b2", "o"),
    "zero-forcing": ("Zero forcing, tuned", "#e69f00", "s"),
    "benders": ("The paper's sectors (Benders)", "#cc79a7", "^"),
}


def draw(results: dict[str, list[Prediction]]) -> Figure:
    figure = Figure(figsize=(9, 4), layout="constrained")
    served, outage = figure.subplots(1, 2, width_ratios=[3, 2])
    for method, (label, colour, marker) in METHODS.items():
        for axes, metric in ((served, "served"), (outage, "outage")):
            values = [getattr(result, metric) for result in results[method]]
            axes.plot(SIZES, values, label=label, color=colour, marker=marker, markersize=4)
    bound = results["robust"][0].bound
    served.axhline(bound, color="0.4", linestyle=":", label="A beam per position, no errors")
    outage.axhline(0.01, color="0.4", linestyle="--", label="Limit")
    served.set(ylabel="Share of positions served", ylim=(0, 1))
    outage.set(ylabel="Outage: reads that cost the user its link", yscale="log", ylim=(1e-3, 1))
    outage.set_yticks([0.001, 0.01, 0.1, 1], ["0.001", "0.01\nlimit", "0.1", "1"])
    for axes in (served, outage):
        axes.set(xlabel="Codewords", xscale="log")
        axes.set_xticks([4, 8, 12, 24, 36, 90, 180], ["4", "8", "12", "24", "36", "90", "180"])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.grid(alpha=0.3)
    served.legend(loc="lower right", fontsize="small")
    figure.suptitle("Simulated: eight elements with 2° and 0.2 dB of error (paper-hardware)")
    return figure


def main() -> None:
    scenario = load_scenario("paper-hardware")
    results: dict[str, list[Prediction]] = {method: [] for method in METHODS}
    for method, predictions in results.items():
        for size in SIZES:
            result = predict(design_codebook(scenario, method, codewords=size))
            predictions.append(result)
            print(f"{method} {size}: {result.served:.4f} / {result.outage:.4f}", flush=True)
    OUTPUT.parent.mkdir(parents=True, exist_ok=True)
    draw(results).savefig(OUTPUT, dpi=130)


if __name__ == "__main__":
    main()
