"""Draw a benchmark's results as bars, ours in colour and the peers' in grey."""

from matplotlib.figure import Figure

OURS, PEERS = "#0b6fb8", "#b4b9bf"


def draw(path, title, panels, form):
    """Save one panel for each of ``{heading: {name: value}}``. Each panel's first bar is ours."""
    n_bars = max(map(len, panels.values()))
    figure = Figure((10, 0.95 + 0.33 * n_bars), layout="constrained")
    figure.suptitle(title, x=0.005, ha="left", weight="bold")
    names = None
    for ax, (heading, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        colours = [OURS] + [PEERS] * (len(values) - 1)
        bars = ax.barh(list(values), list(values.values()), 0.7, color=colours)
        ax.bar_label(bars, fmt=form, padding=3)
        ax.set_title(heading, loc="left", size="medium")
        ax.set(xticks=[], xlim=(0, 1.25 * max(values.values())), ylim=(n_bars - 0.5, -0.5))
        ax.tick_params(length=0, labelleft=list(values) != names)
        ax.spines[:].set_visible(False)
        names = list(values)
    figure.savefig(path, dpi=100)
