from .bidiagonal import Bidiagonalisation

class LSQR(Bidiagonalisation):
    def exhaust_at(self, floor: float) -> None: ...
