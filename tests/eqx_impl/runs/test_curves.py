from eqx_impl.runs.curves import curves


def test_no_legend_covers_a_curve_or_another_legend():
    names = [f"{split}_{key}" for split in ("validation", "test") for key in ("accuracy", "loss")]
    names += [f"feedback_{key}_{layer}" for key in ("angle", "size") for layer in range(1, 7)]
    names += [
        f"test_hertz_{cells}_{layer}" for cells in ("exc", "inh", "vip") for layer in (1, 2, 3)
    ]
    figure = curves([{"epoch": n} | dict.fromkeys(names, n) for n in (1, 2)])
    figure.draw_without_rendering()
    legends = [axis.get_legend().get_window_extent() for axis in figure.axes]
    for legend in legends:
        assert legend.count_overlaps([axis.bbox for axis in figure.axes]) == 0
        assert legend.count_overlaps(legends) == 1
        assert figure.bbox.contains(*legend.max)
