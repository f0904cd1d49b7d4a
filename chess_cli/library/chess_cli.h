/* CheSS for C and C++: the density kernel K of H c = e S c, for a self-consistent loop.
 *
 * Every call but chess_get and chess_error is collective: all ranks of the communicator make it
 * together, and a fault on one is returned on all. Any thread may call, but only one at a time.
 * Arrays are copied, so the caller may free them after the call.
 */
#ifndef CHESS_CLI_H
#define CHESS_CLI_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What a call returns. These are the exit codes of the command `chess`. */
#define CHESS_OK 0
#define CHESS_MACHINE_ERROR 1   /* Memory, MPI or the installation failed. */
#define CHESS_INPUT_ERROR 2     /* An argument is bad. */
#define CHESS_TOLERANCE_ERROR 3 /* The tolerance was not reached. */

/* Stands for the communicator in a program that has no MPI, or for one rank that works alone. */
#define CHESS_SERIAL (-1)

typedef struct chess_solver chess_solver;

/* Makes a solver on MPI_Comm_c2f(comm), after MPI_Init, or on CHESS_SERIAL. It returns NULL if it
 * fails. chess_error(NULL) then says why, and so does any call that is given that NULL. */
chess_solver *chess_create(int communicator);

/* Sets an option of `chess foe` by its name: tolerance, method, temperature, smearing, width, mu,
 * moment, units, spin-degeneracy, threads, verify or verbose. A value of "" restores the default.
 *
 * Two more describe the arrays. With "spins" = "2", H, K and W hold all entries of the first spin
 * and then all of the second. With "complex" = "true", each value of S, H, K and W is two doubles,
 * the real part first. Set "complex" before the overlap. */
int chess_set(chess_solver *solver, const char *name, const char *value);

/* Gives the pattern that S, H, K and W share, in compressed columns.
 *
 * The matrices are n x n. This rank holds `columns` of the columns, which may be none, from
 * `first_column` on. `starts` has columns + 1 elements, and says where each column begins in this
 * rank's `rows`. first_column, starts and rows all count from `index_base`, which is 0 or 1.
 * The rows of a column may be in any order. Give either triangle or both. */
int chess_set_pattern(chess_solver *solver, int32_t n, int32_t first_column, int32_t columns,
                      const int64_t *starts, const int32_t *rows, int index_base);

/* Gives S, a value for each entry of the pattern. Until then S is the identity. A new pattern
 * needs its S again. */
int chess_set_overlap(chess_solver *solver, const double *s);

/* Finds K, with Tr(KS) = electrons, and the energy kernel W unless w is NULL. They come entry for
 * entry as h does, and are written only if the call returns 0. Where the option mu is set,
 * `electrons` is not used. Each call starts from what the last one found. */
int chess_density_matrix(chess_solver *solver, const double *h, double electrons, double *k,
                         double *w);

/* Gives a number of the last report, such as "mu", "band_energy" or "errors.estimate".
 * The items of a list count from 1: with a fixed moment there are "mu.1" and "mu.2". */
int chess_get(chess_solver *solver, const char *name, double *value);

/* The message of the last call, or "" if it returned 0. It lasts until the next call. */
const char *chess_error(const chess_solver *solver);

/* Frees the solver, which may be NULL. Call it before MPI_Finalize. */
void chess_destroy(chess_solver *solver);

#ifdef __cplusplus
}
#endif
#endif
