! CheSS for Fortran: the density kernel K of H c = e S c, for a self-consistent loop.
!
! Compile this file with your program, as Fortran 2018. Its calls are those of chess_cli.h, which
! describes them, but they take their sizes from the arrays, and indices count from 1 by default.
! The arrays also set the options "complex" and "spins": S, H, K and W are all real or all complex,
! and H, K and W have the shape (entries, 2) for two spins.
module chess_cli
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: chess_create, chess_set, chess_set_pattern, chess_set_overlap, chess_density_matrix
  public :: chess_get, chess_error, chess_destroy

  integer, parameter, public :: CHESS_OK = 0, CHESS_MACHINE_ERROR = 1, CHESS_INPUT_ERROR = 2
  integer, parameter, public :: CHESS_TOLERANCE_ERROR = 3, CHESS_SERIAL = -1

  type, public :: chess_solver
    private
    type(c_ptr) :: handle = c_null_ptr
    integer(c_int64_t) :: entries = 0
  end type

  interface chess_set_pattern
    module procedure set_pattern_32, set_pattern_64
  end interface
  interface chess_set_overlap
    module procedure set_overlap_real, set_overlap_complex
  end interface
  interface chess_density_matrix
    module procedure density_matrix_real, density_matrix_complex
  end interface

  interface
    type(c_ptr) function c_create(communicator) bind(c, name="chess_create")
      import
      integer(c_int), value :: communicator
    end function
    integer(c_int) function c_set(solver, name, value) bind(c, name="chess_set")
      import
      type(c_ptr), value :: solver
      character(kind=c_char), intent(in) :: name(*), value(*)
    end function
    integer(c_int) function c_set_pattern(solver, n, first_column, columns, starts, rows, base) &
        bind(c, name="chess_set_pattern")
      import
      type(c_ptr), value :: solver, rows
      integer(c_int32_t), value :: n, first_column, columns
      integer(c_int64_t), intent(in) :: starts(*)
      integer(c_int), value :: base
    end function
    integer(c_int) function c_set_overlap(solver, s) bind(c, name="chess_set_overlap")
      import
      type(c_ptr), value :: solver, s
    end function
    integer(c_int) function c_density_matrix(solver, h, electrons, k, w) &
        bind(c, name="chess_density_matrix")
      import
      type(c_ptr), value :: solver, h, k, w
      real(c_double), value :: electrons
    end function
    integer(c_int) function c_get(solver, name, value) bind(c, name="chess_get")
      import
      type(c_ptr), value :: solver
      character(kind=c_char), intent(in) :: name(*)
      real(c_double), intent(inout) :: value
    end function
    type(c_ptr) function c_error(solver) bind(c, name="chess_error")
      import
      type(c_ptr), value :: solver
    end function
    subroutine c_destroy(solver) bind(c, name="chess_destroy")
      import
      type(c_ptr), value :: solver
    end subroutine
    integer(c_size_t) function c_strlen(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  ! The communicator is an integer of `use mpi`, comm%mpi_val of `use mpi_f08`, or CHESS_SERIAL.
  ! If this fails, the next call returns an error, and chess_error says why.
  type(chess_solver) function chess_create(communicator) result(solver)
    integer, intent(in) :: communicator
    solver%handle = c_create(int(communicator, c_int))
  end function

  integer function chess_set(solver, name, value) result(status)
    type(chess_solver), intent(in) :: solver
    character(*), intent(in) :: name, value
    status = c_set(solver%handle, trim(name) // c_null_char, trim(value) // c_null_char)
  end function

  ! This rank holds size(starts) - 1 columns, from first_column on.
  integer function set_pattern_64(solver, n, first_column, starts, rows, index_base) result(status)
    type(chess_solver), intent(inout) :: solver
    integer, intent(in) :: n, first_column
    integer(c_int64_t), intent(in) :: starts(:)
    integer(c_int32_t), intent(in), contiguous, target :: rows(:)
    integer, intent(in), optional :: index_base
    type(c_ptr) :: rows_at
    integer(c_int) :: base
    base = 1
    if (present(index_base)) base = int(index_base, c_int)
    solver%entries = 0
    if (size(starts) > 0) solver%entries = starts(size(starts)) - base
    rows_at = c_null_ptr
    if (fits(solver, shape(rows, c_int64_t), 1)) rows_at = c_loc(rows)
    status = c_set_pattern(solver%handle, int(n, c_int32_t), int(first_column, c_int32_t), &
                           size(starts, kind=c_int32_t) - 1_c_int32_t, starts, rows_at, base)
  end function

  integer function set_pattern_32(solver, n, first_column, starts, rows, index_base) result(status)
    type(chess_solver), intent(inout) :: solver
    integer, intent(in) :: n, first_column
    integer(c_int32_t), intent(in) :: starts(:), rows(:)
    integer, intent(in), optional :: index_base
    status = set_pattern_64(solver, n, first_column, int(starts, c_int64_t), rows, index_base)
  end function

  integer function set_overlap_real(solver, s) result(status)
    type(chess_solver), intent(in) :: solver
    real(c_double), intent(in), contiguous, target :: s(:)
    type(c_ptr) :: s_at
    s_at = c_null_ptr
    if (fits(solver, shape(s, c_int64_t), 1)) s_at = c_loc(s)
    status = chess_set(solver, "complex", "false")
    if (status == CHESS_OK) status = c_set_overlap(solver%handle, s_at)
  end function

  integer function set_overlap_complex(solver, s) result(status)
    type(chess_solver), intent(in) :: solver
    complex(c_double_complex), intent(in), contiguous, target :: s(:)
    type(c_ptr) :: s_at
    s_at = c_null_ptr
    if (fits(solver, shape(s, c_int64_t), 1)) s_at = c_loc(s)
    status = chess_set(solver, "complex", "true")
    if (status == CHESS_OK) status = c_set_overlap(solver%handle, s_at)
  end function

  integer function density_matrix_real(solver, h, electrons, k, w) result(status)
    type(chess_solver), intent(in) :: solver
    real(c_double), intent(in), contiguous, target :: h(..)
    real(c_double), intent(in) :: electrons
    real(c_double), intent(inout), contiguous, target :: k(..)
    real(c_double), intent(inout), contiguous, target, optional :: w(..)
    status = chess_set(solver, "complex", "false")
    if (status == CHESS_OK) status = density_matrix(solver, h, electrons, k, w)
  end function

  integer function density_matrix_complex(solver, h, electrons, k, w) result(status)
    type(chess_solver), intent(in) :: solver
    complex(c_double_complex), intent(in), contiguous, target :: h(..)
    real(c_double), intent(in) :: electrons
    complex(c_double_complex), intent(inout), contiguous, target :: k(..)
    complex(c_double_complex), intent(inout), contiguous, target, optional :: w(..)
    status = chess_set(solver, "complex", "true")
    if (status == CHESS_OK) status = density_matrix(solver, h, electrons, k, w)
  end function

  integer function density_matrix(solver, h, electrons, k, w) result(status)
    type(chess_solver), intent(in) :: solver
    type(*), target :: h(..), k(..)
    real(c_double), intent(in) :: electrons
    type(*), target, optional :: w(..)
    type(c_ptr) :: h_at, k_at, w_at
    integer :: spins
    spins = 1
    if (rank(h) == 2) spins = merge(1, 2, size(h, 2) == 1)
    h_at = c_null_ptr
    k_at = c_null_ptr
    w_at = c_null_ptr
    if (fits(solver, shape(h, c_int64_t), spins)) h_at = c_loc(h)
    if (fits(solver, shape(k, c_int64_t), spins)) k_at = c_loc(k)
    if (present(w)) then
      if (fits(solver, shape(w, c_int64_t), spins)) w_at = c_loc(w)
      ! NULL for w alone would mean that it is not wanted.
      if (.not. c_associated(w_at)) k_at = c_null_ptr
    end if
    status = chess_set(solver, "spins", merge("2", "1", spins == 2))
    if (status == CHESS_OK) status = c_density_matrix(solver%handle, h_at, electrons, k_at, w_at)
  end function

  ! Whether an array has a value for each entry and spin. One that has not is passed as NULL, which
  ! the library refuses on all ranks together, unless this rank has no entries.
  logical function fits(solver, extents, spins)
    type(chess_solver), intent(in) :: solver
    integer(c_int64_t), intent(in) :: extents(:)
    integer, intent(in) :: spins
    fits = size(extents) > 0 .and. solver%entries > 0
    if (fits) fits = extents(1) == solver%entries .and. product(extents(2:)) == spins
  end function

  integer function chess_get(solver, name, value) result(status)
    type(chess_solver), intent(in) :: solver
    character(*), intent(in) :: name
    real(c_double), intent(inout) :: value
    status = c_get(solver%handle, trim(name) // c_null_char, value)
  end function

  function chess_error(solver) result(message)
    type(chess_solver), intent(in) :: solver
    character(:), allocatable :: message
    character(kind=c_char), pointer :: letters(:)
    character(*), parameter :: null_array = " is NULL. Pass an array"
    integer :: at
    call c_f_pointer(c_error(solver%handle), letters, [c_strlen(c_error(solver%handle))])
    message = transfer(letters, repeat(" ", size(letters)))
    ! In Fortran, NULL stands for an array that does not fit.
    at = index(message, null_array)
    if (at < 2) return
    if (message(at - 1:at - 1) == "k") message = message(:at - 1) // " or w" // message(at:)
    at = index(message, null_array)
    message = message(:at) // "has the wrong shape. Pass an array" // message(at + len(null_array):)
  end function

  subroutine chess_destroy(solver)
    type(chess_solver), intent(inout) :: solver
    call c_destroy(solver%handle)
    solver = chess_solver()
  end subroutine

end module chess_cli
