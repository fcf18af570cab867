"""The page in Chromium, while a real agent is killed and started again."""

import os
import signal

import pytest
from playwright.sync_api import expect

import passigrid
from tests.passigrid.results.live.client import address_of, chromium_page
from tests.support.cases import bundled, save
from tests.support.processes import PATIENCE, background, pids, plant_pid

MARKUP = "<img src=x onerror=alert(1)> {{7*7}}"
LABEL = "Hall <b>1</b> & 'é'"


@pytest.fixture
def page(tool):
    expect.set_options(timeout=1000 * PATIENCE)
    with chromium_page(tool("chromium")) as page:
        yield page


@pytest.mark.slow
def test_the_drill(page, tmp_path):
    data = bundled("ferguson48", event=[], line=[], name=MARKUP, description=MARKUP).to_dict()
    data["dgu"] = [data["dgu"][0] | {"id": LABEL}, data["dgu"][1]]
    data["line"] = [{"between": [LABEL, 2], "resistance": 0.07}]
    network, folder, requests = passigrid.build(**data), tmp_path / "run", []
    page.on("request", lambda request: requests.append(request.url))
    claim, second = page.locator("#claim"), page.locator("#nodes tr").nth(1)
    options = ["--out", folder, "--steps", 10**6, "--pace", 300, "--deadline", PATIENCE]
    with background("watch", folder, "--port", 0) as view:
        page.goto(address := address_of(view))
        expect(claim).to_have_text("Waiting for a run")
        endpoint = f"ipc://{tmp_path}/s"
        agent = ["agent", "--connect", endpoint, "--timeout", PATIENCE, "--id"]
        first, other = (
            [*agent, unit, "--out", folder / "agents" / unit] for unit in network._scenario.ids
        )
        with (
            background("coordinator", save(network, tmp_path), "--bind", endpoint, *options),
            background(*first),
            background(*other),
        ):
            expect(claim).to_have_text("The certificate covers the grid right now")
            expect(second).to_contain_text("48.000 V")
            expect(page.locator("h1")).to_have_text(MARKUP)
            page.locator("#network .node").first.click()
            expect(page.locator("#picked")).to_have_text(f"Agent {LABEL}")
            expect(page.locator("#exchange")).to_contain_text("x = [47.9")
            expect(page.locator("#curves .curve")).to_have_count(6)
            assert page.locator("img, main b").count() == 0

            second.click()
            os.kill(pids(folder, 2)[0], signal.SIGKILL)
            expect(second).to_contain_text("lost, isolated")
            expect(page.locator("#network .node.bad, #network .link.open")).to_have_count(2)
            expect(page.locator("#journal")).to_contain_text("agent 2 is lost")
            expect(page.locator("#exchange")).to_be_empty()
            with background(*other):
                expect(page.locator("#messages")).to_contain_text("kept the controller that I had")
                expect(second).to_contain_text("in control")
                expect(page.locator("#curves line.mark")).to_have_count(2)

                view.send_signal(signal.SIGSTOP)
                expect(claim).to_have_text("Nothing is known of the run now")
                view.send_signal(signal.SIGCONT)
                expect(page.locator("#phase")).to_have_text("running")
                os.kill(plant_pid(folder), signal.SIGKILL)
                expect(page.locator("#phase")).to_have_text("crashed")
                expect(claim).to_contain_text("at the last step")
    assert all(url.startswith(address) for url in requests)
