"""What `conftest.py` withholds from a test."""

import http.server
import os
import subprocess
import sys
import threading

import pytest

FETCH = "import pooch, sys; pooch.retrieve(sys.argv[1], None, path=sys.argv[2])"


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_a_download_fails_before_it_connects(scheme, tmp_path):
    visits = []
    with http.server.HTTPServer(("127.0.0.1", 0), lambda *visit: visits.append(visit)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"{scheme}://127.0.0.1:{server.server_port}/voles.csv"
        command = [sys.executable, "-c", FETCH, url, tmp_path]
        done = subprocess.run(command, capture_output=True, text=True)
        server.shutdown()
    assert "InvalidProxyURL" in done.stderr
    assert not visits


def test_field_data_are_hidden_from_a_test_that_does_not_ask(request):
    assert "JAXCYCLES_DATA" not in os.environ
    assert not request.node.get_closest_marker("field_data")


def test_a_test_that_asks_for_field_data_is_marked(field_data, request):
    assert field_data.samefile(os.environ["JAXCYCLES_DATA"])
    assert request.node.get_closest_marker("field_data")
