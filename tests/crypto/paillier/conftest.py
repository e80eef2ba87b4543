from tests.support.paillier import path  # noqa: F401
