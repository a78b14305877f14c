from typing import Any


def design_beyond(*a: Any) -> Any:
    raise NotImplementedError
