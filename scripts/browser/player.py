"""Plays the demo's page with the keyboard, and compares what it has with the servers."""

import json
import math
import random
import time

from webdriver import fetch, wait_for

# The demo's outermost zone reaches 280. Every master well inside that must have a replica.
SIGHT = 260
# Positions are sent in steps of 1/128.
POSITION_TOLERANCE = 0.05
# Two servers divide the town through its middle. This is well past the margin of a handoff.
PAST_THE_BORDER = 70


class Player:
    def __init__(self, browser, site, query):
        self.browser, self.site = browser, site
        browser.open(f"{site}?report&{query}")
        wait_for("the page to join", self._has_joined, 120)

    def _has_joined(self):
        if failure := self.failure():
            raise RuntimeError(f"the page says: {failure}")
        return (self.state() or {}).get("avatar")

    def failure(self):
        return self.browser.run("return document.querySelector('.failed')?.textContent")

    def state(self):
        return json.loads(self.browser.run("return window.manhattan?.state") or "null")

    def position(self):
        state = self.state()
        return state["replicas"][state["avatar"]]["at"]

    def cross_a_border(self):
        """Walks towards the far side of the town until the page has changed server."""
        before = self.state()["handoffs"]
        deadline, whim = time.monotonic() + 180, random.Random(1)
        target = [-math.copysign(PAST_THE_BORDER, along) for along in self.position()]
        while self.state()["handoffs"] == before:
            if time.monotonic() > deadline:
                raise TimeoutError(f"no handoff; the avatar is at {self.position()}")
            way = [goal - along for goal, along in zip(target, self.position())]
            if max(map(abs, way)) < 25:
                target = [-goal for goal in target]
            elif whim.random() < 0.3:
                # Going straight for the target can end in a dead end of walls.
                self.hold(whim.choice("wasd"), 1.5)
            elif abs(way[0]) > abs(way[1]):
                self.hold("d" if way[0] > 0 else "a", 0.8)
            else:
                self.hold("w" if way[1] > 0 else "s", 0.8)

    def hold(self, key, seconds):
        self.browser.key("keyDown", key)
        time.sleep(seconds)
        self.browser.key("keyUp", key)

    def hide(self, seconds):
        """Raises an error unless the tab was hidden and has kept its session."""
        sessions = self.state()["sessions"]
        self.browser.run("document.onvisibilitychange = () => window.wasHidden ||= document.hidden")
        self.browser.hide_tab(seconds)
        if not self.browser.run("return window.wasHidden"):
            raise RuntimeError("the browser did not hide the tab")
        self.hold("w", 1)
        if self.failure() or self.state()["sessions"] != sessions:
            raise RuntimeError(f"the hidden tab lost its session: {self.failure()}")

    def diverged(self):
        """Stops the town, and describes the replicas that still differ once all has had time to arrive."""
        fetch(f"{self.site}pause", b"")
        time.sleep(1)
        deadline = time.monotonic() + 20
        while (differences := self._differences()) and time.monotonic() < deadline:
            time.sleep(0.5)
        fetch(f"{self.site}resume", b"")
        return differences

    def _differences(self):
        state, masters = self.state(), json.loads(fetch(f"{self.site}masters"))
        replicas = state["replicas"]
        if state["avatar"] not in masters:
            return ["the page has no avatar"]
        differences = ["an action has no outcome"] if state["actions_pending"] else []
        for name, master in masters.items():
            if name not in replicas and math.dist(master["at"], masters[state["avatar"]]["at"]) < SIGHT:
                differences.append(f"{name} is missing")
        for name, replica in replicas.items():
            master = masters.get(name)
            is_equal = (
                master
                and master["values"] == replica["values"]
                and math.dist(master["at"], replica["at"]) <= POSITION_TOLERANCE
            )
            if not is_equal:
                differences.append(f"{name} is {replica}, and its master {master}")
        return differences
