! Calls the module with each kind of array. test_host.py writes the input, and checks the output.
program module_calls
  use, intrinsic :: iso_fortran_env, only: dp => real64, int64
  use mpi
  use chess_cli
  implicit none
  type(chess_solver) :: solver
  character(20) :: name, text
  integer :: rank, unit, log, failed, n, first, columns, entries, status
  integer, allocatable :: starts(:), rows(:)
  real(dp) :: electrons, mu
  real(dp), allocatable :: x(:, :), y(:, :), spare(:)
  complex(dp), allocatable :: s(:), h(:, :), k(:, :), w(:, :)

  call MPI_Init(failed)
  call MPI_Comm_rank(MPI_COMM_WORLD, rank, failed)
  write (text, "(i0)") rank
  open (newunit=unit, file="input" // trim(text), access="stream", action="read")
  read (unit) n, first, columns, entries, electrons
  allocate (starts(columns + 1), rows(entries), s(entries), h(entries, 2), spare(entries + 1))
  read (unit) starts, rows, s, h
  close (unit)
  allocate (k, w, mold=h)
  allocate (x(2, entries), y(entries, 2))
  open (newunit=unit, file="output" // trim(text), access="stream", action="write")
  open (newunit=log, file="messages" // trim(text), action="write")

  call note(chess_set(solver, "tolerance", "1e-8"))
  solver = chess_create(MPI_COMM_WORLD)
  name = "tolerance"
  write (text, "(es20.1)") 1e-8_dp
  call ok(chess_set(solver, name, text))
  call ok(chess_set(solver, "width", "0.1"))

  call ok(chess_set_pattern(solver, n, first, int(starts, int64), rows, index_base=0))
  call ok(chess_set_overlap(solver, s))
  call ok(chess_density_matrix(solver, h, electrons, k, w))
  write (unit) k, w
  call ok(chess_density_matrix(solver, h(:, 1), electrons, k(:, 1), w(:, 1)))
  write (unit) k(:, 1), w(:, 1)
  call note(chess_density_matrix(solver, real(h), electrons, y))

  ! The rows of x are not contiguous.
  call ok(chess_set_pattern(solver, n, first + 1, starts + 1, rows + 1))
  call ok(chess_set_overlap(solver, real(s)))
  call ok(chess_density_matrix(solver, real(h), electrons, y))
  write (unit) cmplx(y, kind=dp)
  call ok(chess_density_matrix(solver, real(h(:, 1)), electrons, x(1, :), w=x(2, :)))
  call ok(chess_get(solver, "mu", mu))

  call note(chess_density_matrix(solver, real(h), electrons, y(:, 1)))
  call note(chess_density_matrix(solver, x, electrons, x))
  ! Only the last rank has the wrong size.
  status = entries + merge(1, 0, first + columns == n)
  call note(chess_density_matrix(solver, real(h(:, 1)), electrons, x(1, :), spare(:status)))
  call note(chess_set_overlap(solver, spare))
  call note(chess_set_pattern(solver, n, first, starts, rows(2:), 0))
  write (unit) cmplx(transpose(x), kind=dp), cmplx(mu, kind=dp)

  call chess_destroy(solver)
  call chess_destroy(solver)
  call MPI_Finalize(failed)

contains

  subroutine ok(status)
    integer, intent(in) :: status
    character(:), allocatable :: message
    message = chess_error(solver)
    if (status /= CHESS_OK .or. len(message) > 0) error stop message
  end subroutine

  subroutine note(status)
    integer, intent(in) :: status
    write (log, "(i0, 1x, a)") status, chess_error(solver)
  end subroutine

end program module_calls
