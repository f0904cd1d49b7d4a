! A host of the library: the self-consistent-charge loop of second-order DFTB, on MPI
! (Elstner et al., Phys. Rev. B 58, 7260, 1998). With q the excess of electrons on each atom,
!
!     V = gamma q,   H = H0 + (V S + S V) / 2,   E = Tr(K H0) + q gamma q / 2,
!
! and the next q comes from Mulliken's populations, the diagonal of K S.
!
!     mpirun -n 3 ./scc INPUT [OPTION VALUE]...
program scc
  use, intrinsic :: iso_fortran_env, only: dp => real64, error_unit
  use mpi_f08
  use chess_cli
  implicit none

  integer, parameter :: max_steps = 100
  real(dp), parameter :: settled = 1e-5_dp  ! The loop ends once no charge changes by more.

  ! Every rank has all that belongs to the atoms, and the columns first to last of the matrices.
  integer :: n, atoms, first, last
  integer, allocatable :: atom(:), starts(:), rows(:)
  real(dp) :: electrons
  real(dp), allocatable :: neutral(:), gamma(:, :), s(:), h0(:), h(:), k(:)

  type(chess_solver) :: solver
  integer :: rank, ranks, step, i
  real(dp) :: energy, mu, change, began, ended
  real(dp), allocatable :: q(:), found(:), tried(:, :), changes(:, :)

  call MPI_Init()
  call MPI_Comm_rank(MPI_COMM_WORLD, rank)
  call MPI_Comm_size(MPI_COMM_WORLD, ranks)
  if (mod(command_argument_count(), 2) /= 1) call quit(2, "Usage: scc INPUT [OPTION VALUE]...")
  call read_input(argument(1))

  solver = chess_create(MPI_COMM_WORLD%mpi_val)
  call check(chess_set(solver, "temperature", "300"))
  call check(chess_set(solver, "tolerance", "1e-6"))
  do i = 2, command_argument_count(), 2
    call check(chess_set(solver, argument(i), argument(i + 1)))
  end do
  call check(chess_set_pattern(solver, n, first, starts, rows))
  call check(chess_set_overlap(solver, s))

  allocate (k(size(s)), tried(atoms, max_steps), changes(atoms, max_steps))
  q = spread((electrons - sum(neutral)) / atoms, 1, atoms)
  if (rank == 0) print "(a)", "step            energy            mu    change  CPU seconds"
  do step = 1, max_steps
    h = hamiltonian(matmul(gamma, q))
    call cpu_time(began)
    call check(chess_density_matrix(solver, h, electrons, k))
    call cpu_time(ended)
    call check(chess_get(solver, "mu", mu))

    found = populations() - neutral
    energy = sum(k * h0)
    call MPI_Allreduce(MPI_IN_PLACE, energy, 1, MPI_DOUBLE_PRECISION, MPI_SUM, MPI_COMM_WORLD)
    energy = energy + dot_product(found, matmul(gamma, found)) / 2
    change = maxval(abs(found - q))
    if (rank == 0) print "(i4, f18.9, f14.7, es10.2, f13.3)", step, energy, mu, change, ended - began
    if (change < settled) exit

    tried(:, step) = q
    changes(:, step) = found - q
    q = mixed(tried(:, max(1, step - 19):step), changes(:, max(1, step - 19):step))
  end do
  if (change >= settled) call quit(3, "The charges have not settled. Lower the tolerance.")

  if (rank == 0) then
    open (newunit=i, file="charges.txt", action="write", status="replace")
    write (i, "(f14.9)") -found
    close (i)
  end if
  call chess_destroy(solver)
  call MPI_Finalize()

contains

  function hamiltonian(potential) result(values)
    real(dp), intent(in) :: potential(:)
    real(dp), allocatable :: values(:)
    integer :: column, e
    values = h0
    do column = first, last
      do e = starts(column), starts(column + 1) - 1
        values(e) = h0(e) + s(e) * (potential(atom(rows(e))) + potential(atom(column))) / 2
      end do
    end do
  end function

  ! K comes entry for entry as H went in, so it lines up with S.
  function populations() result(by_atom)
    real(dp) :: by_atom(atoms)
    integer :: column, e
    by_atom = 0
    do column = first, last
      do e = starts(column), starts(column + 1) - 1
        by_atom(atom(column)) = by_atom(atom(column)) + k(e) * s(e)
      end do
    end do
    call MPI_Allreduce(MPI_IN_PLACE, by_atom, atoms, MPI_DOUBLE_PRECISION, MPI_SUM, MPI_COMM_WORLD)
  end function

  ! Anderson's mixing (J. ACM 12, 547, 1965). The weights that add up to 1 and give the smallest
  ! change are proportional to the solution of (changes^T changes) weights = 1.
  function mixed(tried, changes) result(next)
    real(dp), intent(in) :: tried(:, :), changes(:, :)
    real(dp) :: next(atoms), a(size(tried, 2), size(tried, 2) + 1)
    integer :: m, i, j
    m = size(tried, 2)
    a(:, :m) = matmul(transpose(changes), changes)
    a(:, m + 1) = 1
    do i = 1, m
      a(i, i) = a(i, i) * (1 + 1e-8_dp)
    end do
    do i = 1, m  ! Gauss-Jordan elimination leaves the solution in the last column.
      a(i, :) = a(i, :) / a(i, i)
      do j = 1, m
        if (j /= i) a(j, :) = a(j, :) - a(j, i) * a(i, :)
      end do
    end do
    next = matmul(tried + 0.2_dp * changes, a(:, m + 1)) / sum(a(:, m + 1))
  end function

  ! Reads what write_input.py wrote, and keeps this rank's columns.
  subroutine read_input(path)
    character(*), intent(in) :: path
    character(8) :: tag
    integer :: unit, failed, entries, from, to
    integer, allocatable :: all_starts(:)
    tag = ""
    open (newunit=unit, file=path, access="stream", action="read", status="old", iostat=failed)
    if (failed == 0) read (unit, iostat=failed) tag, n, atoms, entries, electrons
    if (failed == 0 .and. tag == "scc host") then
      allocate (atom(n), neutral(atoms), gamma(atoms, atoms))
      allocate (all_starts(n + 1), rows(entries), s(entries), h0(entries))
      read (unit, iostat=failed) atom, neutral, gamma, all_starts, rows, s, h0
      close (unit)
    end if
    if (failed /= 0 .or. tag /= "scc host") &
      call quit(2, path // " cannot be read. Write it with write_input.py.")

    first = rank * n / ranks + 1
    last = (rank + 1) * n / ranks
    from = all_starts(first)
    to = all_starts(last + 1) - 1
    allocate (starts(first:last + 1), source=all_starts(first:last + 1) - from + 1)
    rows = rows(from:to)
    s = s(from:to)
    h0 = h0(from:to)
  end subroutine

  function argument(number) result(text)
    integer, intent(in) :: number
    character(:), allocatable :: text
    character(4096) :: padded
    call get_command_argument(number, padded)
    text = trim(padded)
  end function

  ! All ranks get the same status, so they can end together, without MPI_Abort.
  subroutine check(status)
    integer, intent(in) :: status
    if (status /= CHESS_OK) call quit(status, chess_error(solver))
  end subroutine

  subroutine quit(code, message)
    integer, intent(in) :: code
    character(*), intent(in) :: message
    if (rank == 0) write (error_unit, "(a)") message
    flush (error_unit)
    call chess_destroy(solver)
    call MPI_Finalize()
    stop code, quiet=.true.
  end subroutine

end program scc
