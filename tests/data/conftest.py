import pytest

from jaxnmix.data.files.read import read_counts


@pytest.fixture
def write(tmp_path):
    """Saves text or bytes exactly as given, and returns the path."""

    def save(content, name="survey.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def read(write):
    """Reads a table whose lines are separated by ' / '."""
    return lambda text, **options: read_counts(write(text.replace(" / ", "\n")), **options)
