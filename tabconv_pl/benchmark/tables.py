"""A benchmark's result in the terminal."""

from typing import Any

from tabconv_pl.benchmark.contest import ENGINE, OPENVINO
from tabconv_pl.report.terminal import print_table


def print_benchmark(result: dict[str, Any]) -> None:
    peak = result["peak_giga_lookups_per_second"]
    for each in result["rounds"]:
        if each["profile"]:
            header = (
                f"Step, batch {each['batch']}",
                "Operation",
                "µs/image",
                "G products/s",
                "G lookups/s",
                f"Of peak {peak}",
            )
            print_table(header, [_step_cells(step, peak) for step in each["profile"]])
    for each in result["rounds"]:
        ours = each["microseconds"][ENGINE]["median"]
        rows = [
            (
                name,
                *(f"{abs(each[key].get(name, each[key][ENGINE])):.4f}" for key in ("accuracy", "kl")),
                f"{time['median']:,.0f}",
                f"{time['low']:,.0f}–{time['high']:,.0f}",
                f"{time['median'] / ours:.2f}×",
            )
            for name, time in each["microseconds"].items()
        ]
        print_table((f"Batch {each['batch']}", "Accuracy", "KL", "µs/image", "Quartiles", "Our speed-up"), rows)
        for peer, setting in each["settings"].items():
            print(f"{peer}, in its fastest setting that keeps the accuracy: {setting}")
    if OPENVINO not in result["rounds"][0]["settings"]:
        print("OpenVINO is left out. To time it too: pip install --no-deps openvino")
    print(f"\n{result['processor']}, {result['threads']} threads, {result['backend']} back end")


def _step_cells(step: dict[str, Any], peak: float) -> tuple[str, ...]:
    rate = step["giga_lookups_per_second"]
    lookups = ("", "") if rate is None else (f"{rate:.1f}", f"{rate / peak:.0%}")
    return (
        step["name"],
        step["operation"],
        f"{step['microseconds']:,.1f}",
        f"{step['giga_products_per_second'] or ''}",
        *lookups,
    )
