from tests.study.conftest import model_text, project, rcgrid, trips  # noqa: F401
