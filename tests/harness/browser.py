"""A gateway's console in headless Chromium, watched for what a page must never do."""

import contextlib
import re
import shutil

from playwright.sync_api import sync_playwright

from . import wait_for

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
# The page catches its own exceptions, and shows them as it would a gateway that is away.
WATCH = """
addEventListener("securitypolicyviolation", (it) => console.error(`CSP: ${it.violatedDirective}`));
new MutationObserver(() => {
  const notices = [...document.querySelectorAll("#notice .problem")];
  const why = notices.find((it) => it.textContent.includes("not answered"))?.querySelector("code");
  if (why && !/Failed to fetch|timed out|aborted/.test(why.textContent)) console.error(why.textContent);
}).observe(document, { subtree: true, childList: true, characterData: true });
"""


def _luminance(colour):
    shares = [float(it) / 255 for it in re.findall(r"[\d.]+", colour)[:3]]
    red, green, blue = (it / 12.92 if it <= 0.04045 else ((it + 0.055) / 1.055) ** 2.4 for it in shares)
    return 0.2126 * red + 0.7152 * green + 0.0722 * blue


@contextlib.contextmanager
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "these tests need chromium on the PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


class Console:
    """One tab. `faults` gathers its errors, and each request that is not a GET to the gateway."""

    def __init__(self, browser, gateway, **options):
        self.gateway, self.faults, self.urls = gateway, [], []
        self.context = browser.new_context(**{"timezone_id": "UTC", "locale": "en-US", **options})
        self.context.set_default_timeout(60_000)
        self.context.add_init_script(WATCH)
        self.context.on("request", self._see_request)
        self.page = self.context.new_page()
        self.page.on("console", self._see_message)
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("dialog", lambda dialog: (self.faults.append("a dialog"), dialog.dismiss()))

    def _see_request(self, request):
        self.urls.append(request.url)
        if request.method != "GET" or not request.url.startswith(f"{self.gateway.url}/"):
            self.faults.append(f"{request.method} {request.url}")

    def _see_message(self, message):
        is_expected = any(it in message.text for it in ("status of 401", "net::ERR_"))
        if message.type == "error" and not is_expected:
            self.faults.append(message.text)

    def open(self, place=""):
        """Loads the page anew, and waits until it shows the gateway or asks for its token."""
        self.page.goto("about:blank")
        self.page.goto(f"{self.gateway.url}/#{place}")
        self.page.locator("#view > *, #login:visible, #notice .problem").first.wait_for()
        return self

    def log_in(self, token):
        self.page.fill("#token", token)
        self.page.press("#token", "Enter")

    def texts(self, selector):
        return self.page.locator(selector).all_text_contents()

    def text(self, selector):
        return "\n".join(self.texts(selector))

    def items(self, selector, *parts):
        """For each match, the text of each of its `parts`, or None. All are from the same moment."""
        read = """(all, parts) =>
            all.map((it) => parts.map((part) => it.querySelector(part)?.textContent ?? null))"""
        return list(map(tuple, self.page.locator(selector).evaluate_all(read, parts)))

    def table(self, section):
        read = "(rows) => rows.map((row) => [...row.cells].map((cell) => cell.textContent))"
        head, *rows = self.page.locator(f"{section} tr").evaluate_all(read) or [[]]
        return [dict(zip(head, row, strict=True)) for row in rows]

    def tiles(self):
        """Each label's figure, and the note below it."""
        tiles = self.items(".tile", ":scope > :first-child", "strong", ":scope > :last-child")
        return {label: (figure, note) for label, figure, note in tiles}

    def flow(self):
        """The state and the rate of each node, and of each step as `NODE: STEP`."""
        read = """(lines) => lines.map((line) => [
            line.closest("[data-node]").dataset.node
                + (line.matches(".step") ? `: ${line.querySelector(".name").textContent}` : ""),
            line.querySelector(".dot").ariaLabel,
            line.querySelector(".rate").textContent,
        ])"""
        lines = self.page.locator("#flow .node .line").evaluate_all(read)
        return {name: (state, rate) for name, state, rate in lines}

    def brightness(self):
        return _luminance(self.page.evaluate("getComputedStyle(document.body).backgroundColor"))

    def contrasts(self):
        """Each text outside the charts, and its contrast with the nearest opaque ground."""
        read = """(all) => all.filter((it) => [...it.childNodes].some((it) => it.data?.trim())).map((it) => {
            let below = it;
            while (getComputedStyle(below).backgroundColor.startsWith("rgba")) below = below.parentElement;
            return [it.textContent, getComputedStyle(it).color, getComputedStyle(below).backgroundColor];
        })"""
        for text, *colours in self.page.locator("body *:not(svg *, noscript)").evaluate_all(read):
            darker, lighter = sorted(map(_luminance, colours))
            yield text, (lighter + 0.05) / (darker + 0.05)

    def shows(self, read, expected, seconds=30):
        """Waits until `read()` gives what is expected."""
        with contextlib.suppress(AssertionError):
            return wait_for(lambda: read() == expected, expected, seconds)
        found = read()
        assert found == expected, f"the page shows {found!r}, and not {expected!r}"

    def close(self):
        print(self.text("body")[:3000])
        self.context.close()
