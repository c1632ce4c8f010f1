"""The live page says why readings are refused, also before the first result."""

from playwright.sync_api import expect

from rdr_stream.web.refusal import Refusal
from tests.support.made_results import MARKUP, board_of, header, serving


def test_causes_and_remedies_are_shown_as_text_and_go_when_they_end(page):
    board = board_of(header())
    (shown,) = board.logs()
    shown.stall = "It has had readings for 40 s."
    shown.refusals = [
        Refusal("late", {MARKUP: 417}, 1, f"{MARKUP} is late.", "Run:", "rdr-stream x")
    ]
    with serving(board) as server:
        page.goto(server.url)
        sentences = page.locator("#refusals .sentence")
        expect(sentences).to_have_text(["The plant is not ready", f"{MARKUP} is late."])
        expect(page.locator("#refusals code")).to_have_text("rdr-stream x")
        expect(page.locator("#status")).to_contain_text("Stalled")
        shown.stall, shown.refusals = None, []
        expect(page.locator("#refused")).to_be_hidden()
        page.goto("about:blank")
