"""What tests in a browser share."""

MAP = ".viewport canvas"
SETTLED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def search(page, text):
    page.get_by_label("Find a bus").fill(text)
    page.keyboard.press("Enter")


def pairs_in(part):
    return dict(zip(*(part.locator(tag).all_text_contents() for tag in ("dt", "dd")), strict=True))
