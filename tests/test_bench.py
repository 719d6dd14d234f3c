"""The speed table says what was measured, and which targets were missed."""

from bench import table
from bench.comparison import Measured


def test_losses_and_misses_are_marked():
    peers = [("slow", 0.5, 200), ("quick", 0.001, None)]
    found = Measured("Fit", 2.0, 0.004, 0.4, ("Gram", 0.0005), (13.0, 2.0), peers)
    assert table.lines(found) == [
        "| Fit | 2.0 s | 4.0 ms | 0.40 | 0.5 ms (Gram) | 13.0x, 2.0x | slow | 500 ms | 125x |"
        " 12x at ten times: **missed**; 200x: **missed** |",
        "|  |  |  |  |  |  | quick | 1.0 ms | **0.25x** |  |",
    ]


def test_only_the_table_of_the_page_is_rewritten():
    page = table.PAGE.read_text(encoding="utf-8")
    once = table.with_table(page, ["| new |"], "Here.")
    assert "| new |" in once and table.with_table(once, ["| new |"], "Here.") == once
    assert once.split(table.OPENING)[0] == page.split(table.OPENING)[0]
    assert once.split(table.CLOSING)[1] == page.split(table.CLOSING)[1]
