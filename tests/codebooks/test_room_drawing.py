import numpy as np

from reader_ctl.codebooks.room_drawing import fanned_out, side_view

SHELVES = np.array([(4, y, z) for y in np.arange(10) * 0.4 for z in (0.5, -1, 1, 0)])


def test_forty_tags_on_shelves_are_forty_markers_with_the_top_shelf_on_top():
    drawn = fanned_out(SHELVES, [1, 0], 0.2)
    assert len(np.unique(drawn, axis=0)) == 40
    assert drawn[:4, 1].argsort().tolist() == SHELVES[:4, 2].argsort().tolist()
    assert side_view(SHELVES) == [1, 2]
    assert side_view(SHELVES[::4]) is None
