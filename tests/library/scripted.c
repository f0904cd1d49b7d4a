/* A host that makes the calls listed in the file script.RANK, and logs them in log.RANK.
 *
 * A line of the log has the code, the number that chess_get gave, what the call changed of the
 * process's state, and the message. Arrays are files of raw bytes. */
#define _GNU_SOURCE
#include <chess_cli.h>
#include <dlfcn.h>
#include <fenv.h>
#include <locale.h>
#include <omp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdio_ext.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#ifdef WITH_MPI
#include <mpi.h>
#endif

#define IS(text) !strcmp(word[0], text)
enum { SIGNALS, LOCALE, AFFINITY, ENVIRONMENT, FLOATS, OPENMP, BLAS, STDIO, HANDLERS, KINDS };
static const char *KIND[] = {"signals", "locale", "affinity", "environment", "floats",
                             "openmp",  "blas",   "stdio",    "handlers"};
extern char **environ;
static chess_solver *solver;
static char word[7][256];
static FILE *log_file;
static int (*blas_threads)(void);

static size_t hash(const void *bytes, size_t count)
{
    size_t sum = 0;
    while (count--)
        sum = 31 * sum + ((const unsigned char *)bytes)[count];
    return sum;
}

static void look(size_t *state)
{
    memset(state, 0, KINDS * sizeof *state);
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    for (int number = 1; number < 32; number++) {
        struct sigaction action;
        sigaction(number, NULL, &action);
        state[SIGNALS] += number * ((size_t)action.sa_handler + sigismember(&blocked, number));
    }
    const char *locale = setlocale(LC_ALL, NULL);
    state[LOCALE] = hash(locale, strlen(locale));
    cpu_set_t cores;
    sched_getaffinity(0, sizeof cores, &cores);
    state[AFFINITY] = hash(&cores, sizeof cores);
    for (char **each = environ; *each; each++)
        state[ENVIRONMENT] += hash(*each, strlen(*each));
    int floats[] = {fegetround(), fegetexcept(), fetestexcept(FE_ALL_EXCEPT)};
    state[FLOATS] = hash(floats, sizeof floats);
    state[OPENMP] = omp_get_max_threads();
    state[BLAS] = blas_threads ? blas_threads() : 0;
    state[STDIO] = __fbufsize(stdout) + __flbf(stdout);
#ifdef WITH_MPI
    int ended;
    MPI_Finalized(&ended);
    for (int self = 0; self < 2 && !ended; self++) {
        MPI_Errhandler handler;
        MPI_Comm_get_errhandler(self ? MPI_COMM_SELF : MPI_COMM_WORLD, &handler);
        state[HANDLERS] += 1 + (handler == MPI_ERRORS_ARE_FATAL);
        MPI_Errhandler_free(&handler);
    }
#endif
}

static char *text(char *given)
{
    return !strcmp(given, "NULL") ? NULL : !strcmp(given, "EMPTY") ? "" : given;
}

/* Reads the file into new memory, or writes `memory` back to it. */
static void *array(char *name, void *memory)
{
    struct stat status;
    if (!text(name) || stat(name, &status))
        return NULL;
    FILE *file = fopen(name, "r+b");
    if (memory)
        fwrite(memory, 1, status.st_size, file);
    else if (fread(memory = malloc(status.st_size + 1), 1, status.st_size, file) < status.st_size)
        abort();
    fclose(file);
    return memory;
}

static void *step(void *unused)
{
    int code = 0, handle = atoi(word[1]);
    double value = 0, electrons = atof(word[2]);
#ifdef WITH_MPI
    if (IS("finalize"))
        MPI_Finalize();
    if (IS("create") && !strcmp(word[1], "world"))
        handle = MPI_Comm_c2f(MPI_COMM_WORLD);
    if (IS("create") && !strcmp(word[1], "self"))
        handle = MPI_Comm_c2f(MPI_COMM_SELF);
#endif
    if (IS("blas")) {
        void *blas = dlopen(word[1], RTLD_NOW);
        ((void (*)(int))dlsym(blas, "scipy_openblas_set_num_threads"))(2);
        blas_threads = (int (*)(void))dlsym(blas, "scipy_openblas_get_num_threads");
    }
    if (IS("traps")) {
        omp_set_num_threads(3);
        fesetround(FE_UPWARD);
        feclearexcept(FE_ALL_EXCEPT);
        feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
    }
    size_t before[KINDS], after[KINDS];
    look(before);
    if (IS("create"))
        code = (solver = chess_create(handle)) ? 0 : -1;
    if (IS("set"))
        code = chess_set(solver, text(word[1]), text(word[2]));
    if (IS("pattern"))
        code = chess_set_pattern(solver, atoi(word[1]), atoi(word[2]), atoi(word[3]),
                                 array(word[4], NULL), array(word[5], NULL), atoi(word[6]));
    if (IS("overlap"))
        code = chess_set_overlap(solver, array(word[1], NULL));
    if (IS("density")) {
        double *k = array(word[3], NULL), *w = strcmp(word[3], word[4]) ? array(word[4], NULL) : k;
        code = chess_density_matrix(solver, array(word[1], NULL), electrons, k, w);
        array(word[3], k);
        array(word[4], w);
    }
    if (IS("get"))
        code = chess_get(solver, text(word[1]), text(word[2]) ? &value : NULL);
    if (IS("destroy")) {
        chess_destroy(solver);
        solver = NULL;
    }
    look(after);
    fprintf(log_file, "%d\t%a\t", code, value);
    for (int kind = 0; kind < KINDS; kind++)
        if (before[kind] != after[kind])
            fprintf(log_file, "%s ", KIND[kind]);
    fprintf(log_file, "\t%s%c", code ? chess_error(solver) : "", 0);
    return unused;
}

int follow_script(void)
{
    int rank = 0, in_threads = 0;
#ifdef WITH_MPI
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
#endif
    char line[2048];
    sprintf(line, "log.%d", rank);
    log_file = fopen(line, "w");
    sprintf(line, "script.%d", rank);
    for (FILE *script = fopen(line, "r"); fgets(line, sizeof line, script);) {
        memset(word, 0, sizeof word);
        sscanf(line, "%s %s %s %s %s %s %s", word[0], word[1], word[2], word[3], word[4], word[5],
               word[6]);
        pthread_t thread;
        if ((in_threads |= IS("threads")) && !pthread_create(&thread, NULL, step, NULL))
            pthread_join(thread, NULL);
        else
            step(NULL);
    }
    return fclose(log_file);
}

int main(void)
{
    return follow_script();
}
