from rnsgp_pipe.files.credentials import scrub
from rnsgp_pipe.files.location import Location


def test_credentials_are_scrubbed(monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "from-the-environment")
    place = Location("ftp://ann:pass%21word@127.0.0.1/a.csv", {"client_kwargs": {"token": "from-the-options"}})
    text = f"{place.url} pass!word from-the-options from-the-environment 'http://127.0.0.1/b?sig=abc'"
    assert scrub(text, place) == "ftp://127.0.0.1/a.csv *** *** *** 'http://127.0.0.1/b'"
