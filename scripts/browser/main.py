"""Plays Manhattan People in real browsers, among UDP bots and across two servers. Run it with scripts/test-browser."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from player import Player
from webdriver import Browser, wait_for

# Longer than a session's timeout of 10 s.
HIDDEN_SECONDS = 15
# The demo stops by itself after this long, even if this script is killed.
LONGEST_RUN_SECONDS = 1200
# A WebTransport that never answers, as on a network that drops UDP.
SILENT_WEBTRANSPORT = """
window.WebTransport = class {
  ready = new Promise(() => {});
  closed = new Promise(() => {});
  datagrams = { writable: new WritableStream() };
  close() {}
};
"""
# Each case is a browser, its name, the page's query, a script to run before the page, and the transport that it must use.
CASES = [
    ("chromium", "plain", "", None, "WebTransport"),
    ("chromium", "without WebTransport", "", "delete window.WebTransport", "WebSocket"),
    ("chromium", "with UDP dropped", "", SILENT_WEBTRANSPORT, "WebSocket"),
    ("firefox", "plain", "", None, None),
    ("firefox", "limited to WebSocket", "transport=websocket", None, "WebSocket"),
]


def play(browser, site, case, screenshots):
    _, name, query, script, expected = case
    if script:
        browser.run_before_each_page(script)
    # The first player starts in the middle of the town, and so near the border.
    player = Player(browser, site, f"player=1&{query}")
    player.hold("e", 0.3)
    player.cross_a_border()
    diverged = player.diverged()
    player.hide(HIDDEN_SECONDS)
    diverged += player.diverged()
    if screenshots:
        browser.screenshot(screenshots / f"{browser.name} {name}.png".replace(" ", "_"))

    state, errors = player.state(), browser.console_errors()
    if not state["transport"]:
        raise RuntimeError(f"the page has lost its session: {player.failure()}")
    failures = diverged + errors
    if expected and state["transport"] != expected:
        failures.append(f"it played over {state['transport']}, and not {expected}")
    if not state["actions_confirmed"]:
        failures.append("no action was confirmed")
    return {
        "case": f"{browser.name} {browser.version}, {name}",
        "transport": state["transport"].lower(),
        "actions_confirmed": state["actions_confirmed"],
        "handoffs": state["handoffs"],
        "replicas": len(state["replicas"]),
        "diverged_replicas": len(diverged),
        "console_errors": len(errors),
        "failures": failures,
    }


def message_without_server(site, demo, screenshots):
    """Stops the demo under a page that is playing, and returns what the page then says."""
    with Browser("chromium") as browser:
        player = Player(browser, site, "player=99")
        demo.kill()
        message = wait_for("the page to say that it is not connected", player.failure)
        if screenshots:
            browser.screenshot(screenshots / "no_server.png")
        return message


def main():
    parser = argparse.ArgumentParser(prog="scripts/test-browser", description=__doc__)
    parser.add_argument("--json", action="store_true", help="print the report as one line of JSON")
    parser.add_argument("--firefox", action="store_true", help="run Firefox too, which needs geckodriver")
    parser.add_argument("--screenshots", type=Path, metavar="FOLDER", help="save a picture of each case there")
    parser.add_argument("--build", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--demo", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.screenshots:
        options.screenshots.mkdir(parents=True, exist_ok=True)

    command = [options.demo, "web", "--page", options.build["page"], "--port=0", "--inspect"]
    command += ["--servers=2", "--bots=24", f"--seconds={LONGEST_RUN_SECONDS}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            site = demo.stdout.readline().removeprefix("Open ").strip()
            if not site:
                sys.exit("error: the demo did not start; see above")
            results = []
            for case in CASES:
                if case[0] == "chromium" or options.firefox:
                    print(f"playing in {case[0]}, {case[1]}", file=sys.stderr)
                    with Browser(case[0]) as browser:
                        results.append(play(browser, site, case, options.screenshots))
                    print(results[-1], file=sys.stderr)
            message = message_without_server(site, demo, options.screenshots)
        finally:
            demo.kill()

    totals = ["actions_confirmed", "handoffs", "diverged_replicas", "console_errors"]
    report = {
        "transports": list(dict.fromkeys(result["transport"] for result in results)),
        **{key: sum(result[key] for result in results) for key in totals},
        "wasm_bytes_gzipped": options.build["wasm_bytes_gzipped"],
        "message_without_server": message,
        "cases": results,
    }
    print(json.dumps(report, indent=None if options.json else 2))
    sys.exit(any(result["failures"] for result in results))


if __name__ == "__main__":
    main()
