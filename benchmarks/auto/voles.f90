! The seasonal model of Taylor, White & Sherratt (2013) for AUTO-07p, with its exact Jacobian.
! U(1:2) are the log densities. AUTO needs an autonomous system, so U(3:4) is an oscillator
! whose stable orbit is (sin 2 pi t, cos 2 pi t). PAR(1) is g and PAR(2) is l.

SUBROUTINE FUNC(NDIM, U, ICP, PAR, IJAC, F, DFDU, DFDP)
  IMPLICIT NONE
  INTEGER, INTENT(IN) :: NDIM, ICP(*), IJAC
  DOUBLE PRECISION, INTENT(IN) :: U(NDIM), PAR(*)
  DOUBLE PRECISION, INTENT(OUT) :: F(NDIM)
  DOUBLE PRECISION, INTENT(INOUT) :: DFDU(NDIM, NDIM), DFDP(NDIM, *)
  DOUBLE PRECISION, PARAMETER :: R = 6, S = 1.25D0, D = 0.04D0, A = 15, H = 0.1D0, EPS = 0.95D0
  DOUBLE PRECISION, PARAMETER :: OMEGA = 8 * ATAN(1D0)
  DOUBLE PRECISION :: X, Y, BASE, SEASON, SATIETY, PULL

  X = EXP(U(1))
  Y = EXP(U(2))
  BASE = (1 + EPS * U(3)) / 2
  SEASON = 2 * BASE**PAR(2)
  SATIETY = X**2 + H**2
  PULL = 1 - U(3)**2 - U(4)**2
  F(1) = R * (SEASON - X) - PAR(1) * X / SATIETY - A * Y / (X + D)
  F(2) = S * (SEASON - Y / X)
  F(3) = PULL * U(3) + OMEGA * U(4)
  F(4) = PULL * U(4) - OMEGA * U(3)
  IF (IJAC == 0) RETURN

  DFDU = 0
  DFDU(1, 1) = X * (A * Y / (X + D)**2 - R - PAR(1) * (H**2 - X**2) / SATIETY**2)
  DFDU(1, 2) = -A * Y / (X + D)
  DFDU(2, 1:2) = (/ S, -S /) * Y / X
  DFDU(1:2, 3) = (/ R, S /) * PAR(2) * SEASON * EPS / (2 * BASE)
  DFDU(3, 3:4) = (/ PULL - 2 * U(3)**2, OMEGA - 2 * U(3) * U(4) /)
  DFDU(4, 3:4) = (/ -OMEGA - 2 * U(3) * U(4), PULL - 2 * U(4)**2 /)
  IF (IJAC == 1) RETURN

  DFDP(:, 1:2) = 0
  DFDP(1, 1) = -X / SATIETY
  DFDP(1:2, 2) = (/ R, S /) * SEASON * LOG(BASE)
END SUBROUTINE FUNC

! AUTO links against these, but this problem needs none of them.
SUBROUTINE STPNT
END SUBROUTINE STPNT

SUBROUTINE BCND
END SUBROUTINE BCND

SUBROUTINE ICND
END SUBROUTINE ICND

SUBROUTINE FOPT
END SUBROUTINE FOPT

SUBROUTINE PVLS
END SUBROUTINE PVLS
