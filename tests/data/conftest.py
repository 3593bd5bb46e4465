import pytest

import jaxcycles as jc


@pytest.fixture
def read(tmp_path):
    """`read_panel` on a file, voles.csv, of this text or these bytes."""

    def run(content, **options):
        path = tmp_path / "voles.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jc.read_panel(path, **options)

    return run
