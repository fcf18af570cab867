"""Asks a live view on this machine, as a page would."""

import json
import re
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from playwright.sync_api import sync_playwright

from tests.support.processes import PATIENCE

OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@contextmanager
def chromium_page(program):
    """A page in which no script may fail."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        page, errors = browser.new_page(viewport={"width": 1280, "height": 860}), []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        browser.close()
    assert errors == []


def address_of(process):
    """The one that a command prints."""
    for line in process.stdout:
        if found := re.search(r"http://127\.0\.0\.1:\d+/", line):
            return found[0]
    raise AssertionError(process.stderr.read())


def get(address, path, host=None, method="GET"):
    """The status and the body. The path goes as it is written."""
    with closing(HTTPConnection(urlsplit(address).netloc, timeout=PATIENCE)) as connection:
        connection.request(method, f"/{path}", headers={} if host is None else {"Host": host})
        response = connection.getresponse()
        return response.status, response.read().decode()


def ask(address, path):
    status, body = get(address, path)
    assert status == 200, body
    return json.loads(body)
