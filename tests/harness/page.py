"""What the tests of the page do and look for."""

from playwright.sync_api import expect

expect.set_options(timeout=30_000)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def task(page, name, status):
    return page.get_by_role("button", name=f"{name}: {status}", exact=True)
