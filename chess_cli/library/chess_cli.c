/* The C half of the library. It starts Python inside the host, and hands each call to bridge.py.
 *
 * `chess library` writes installation.h, which says where this installation's Python is.
 */
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>

#include "chess_cli.h"
#include "installation.h"

#define REBUILD "Check the installation of chess-cli, and run `chess library` again."
#define ADDRESS(pointer) ((unsigned long long)(uintptr_t)(pointer))

/* Python keeps all else that belongs to a solver, under the address of this. */
struct chess_solver {
    char message[4096];
};

/* Holds the message where there is no solver to hold it. */
static chess_solver no_solver;

/* Python's functions are looked up at run time, so that a host with a Python of its own uses that
 * one, and a missing Python is a message and not a program that cannot start. */
#define PYTHON_FUNCTIONS(X)                                                                       \
    X(Py_GetVersion) X(Py_IsInitialized) X(PyPreConfig_InitIsolatedConfig) X(Py_PreInitialize)    \
    X(PyConfig_InitIsolatedConfig) X(PyConfig_SetBytesString) X(Py_InitializeFromConfig)          \
    X(PyConfig_Clear) X(PyStatus_Exception) X(PyEval_SaveThread) X(PyGILState_Ensure)             \
    X(PyGILState_Release) X(PyImport_ImportModule) X(PyRun_StringFlags) X(Py_BuildValue)          \
    X(Py_VaBuildValue) X(PyDict_GetItemString) X(PyObject_CallFunction) X(PyArg_ParseTuple)       \
    X(PyErr_Clear) X(Py_DecRef)
#define DECLARE(name) __typeof__(name) *name;
static struct { PYTHON_FUNCTIONS(DECLARE) } py;

/* The function `call` of start.py, or else the reason why there is none. */
static PyObject *entry;
static chess_solver failed_start;

static int fail(chess_solver *solver, int code, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(solver->message, sizeof solver->message, format, arguments);
    va_end(arguments);
    return code;
}

static int load_python(void)
{
    /* NumPy's compiled modules look for Python among the global symbols. */
    void *library = dlopen(NULL, RTLD_NOW);
    if (!dlsym(library, "Py_GetVersion") && !(library = dlopen(LIBPYTHON, RTLD_NOW | RTLD_GLOBAL)))
        return fail(&failed_start, 1, "Python cannot be loaded (%s). " REBUILD, dlerror());
#define LOOK_UP(name) missing |= !(py.name = (__typeof__(name) *)dlsym(library, #name));
    int missing = 0;
    PYTHON_FUNCTIONS(LOOK_UP)
    const char *ours = Py_STRINGIFY(PY_MAJOR_VERSION) "." Py_STRINGIFY(PY_MINOR_VERSION) ".";
    if (missing || strncmp(py.Py_GetVersion(), ours, strlen(ours)))
        return fail(&failed_start, 1,
                    "This program holds another Python than the library's, which is " PY_VERSION
                    ". Install chess-cli in the program's Python, and run `chess library` there.");
    return 0;
}

/* An isolated Python ignores PATH and the PYTHON variables, and leaves the locale and stdio. */
static int initialise_python(void)
{
    PyPreConfig early;
    py.PyPreConfig_InitIsolatedConfig(&early);
    early.utf8_mode = 1;
    PyStatus status = py.Py_PreInitialize(&early);
    PyConfig config;
    py.PyConfig_InitIsolatedConfig(&config);
    if (!py.PyStatus_Exception(status))
        status = py.PyConfig_SetBytesString(&config, &config.executable, EXECUTABLE);
    if (!py.PyStatus_Exception(status))
        status = py.Py_InitializeFromConfig(&config);
    py.PyConfig_Clear(&config);
    if (py.PyStatus_Exception(status))
        return fail(&failed_start, 1, "%s does not start (%s). " REBUILD, EXECUTABLE,
                    status.err_msg ? status.err_msg : "it gives no reason");

    /* The first import of `signal` takes over SIGINT, so that is done here and undone. */
    struct sigaction interrupt;
    sigaction(SIGINT, NULL, &interrupt);
    py.Py_DecRef(py.PyImport_ImportModule("signal"));
    sigaction(SIGINT, &interrupt, NULL);
    py.PyErr_Clear();
    py.PyEval_SaveThread(); /* From now on any thread can take Python's lock. */
    return 0;
}

/* Python is never stopped, since NumPy cannot be loaded twice. */
static void start(void)
{
    if (load_python())
        return;
    int is_ours = !py.Py_IsInitialized();
    if (is_ours && initialise_python())
        return;
    PyGILState_STATE lock = py.PyGILState_Ensure();
    PyObject *names = py.Py_BuildValue("{sisy}", "IS_OURS", is_ours, "SEARCH_PATH", SEARCH_PATH);
    PyObject *done = names ? py.PyRun_StringFlags(START, Py_file_input, names, names, NULL) : NULL;
    if (!done || !(entry = py.PyDict_GetItemString(names, "call")))
        fail(&failed_start, 1, "Python cannot load the library's code. " REBUILD);
    py.Py_DecRef(done);
    py.PyErr_Clear();
    py.PyGILState_Release(lock);
}

static int call_python(chess_solver *solver, const char *name, const char *format, va_list values)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start);
    if (!entry)
        return fail(solver, CHESS_MACHINE_ERROR, "%s", failed_start.message);
    PyGILState_STATE lock = py.PyGILState_Ensure();
    PyObject *arguments = py.Py_VaBuildValue(format, values), *answer = NULL;
    if (arguments)
        answer = py.PyObject_CallFunction(entry, "sKO", name, ADDRESS(solver), arguments);
    int code;
    const char *message;
    if (!answer || !py.PyArg_ParseTuple(answer, "iy", &code, &message)) {
        code = CHESS_MACHINE_ERROR;
        message = "Python was interrupted, or is out of memory.";
        py.PyErr_Clear();
    }
    fail(solver, code, "%s", message);
    py.Py_DecRef(answer);
    py.Py_DecRef(arguments);
    py.PyGILState_Release(lock);
    return code;
}

/* Calls the method `name` of the solver, and puts back what of the host's state that may change. */
static int call(chess_solver *solver, const char *name, const char *format, ...)
{
    if (!solver) {
        if (!no_solver.message[0])
            fail(&no_solver, 0, "The solver is NULL. Pass one that chess_create has made.");
        return CHESS_INPUT_ERROR;
    }
    /* The solvers need the usual rounding, and must not meet a host's traps on overflow or NaN. */
    fenv_t floating_point;
    fegetenv(&floating_point);
    fesetenv(FE_DFL_ENV);
    /* A BLAS that is built on OpenMP passes our limit on its threads on to OpenMP. */
    int (*get_threads)(void) = (int (*)(void))dlsym(RTLD_DEFAULT, "omp_get_max_threads");
    void (*set_threads)(int) = (void (*)(int))dlsym(RTLD_DEFAULT, "omp_set_num_threads");
    int threads = get_threads && set_threads ? get_threads() : 0;

    va_list values;
    va_start(values, format);
    int code = call_python(solver, name, format, values);
    va_end(values);

    if (threads)
        set_threads(threads);
    fesetenv(&floating_point);
    return code;
}

chess_solver *chess_create(int communicator)
{
    chess_solver *solver = calloc(1, sizeof *solver);
    if (!solver) {
        fail(&no_solver, 0, "Out of memory.");
        return NULL;
    }
    int code = call(solver, "create", "(i)", communicator);
    no_solver = *solver;
    if (code == CHESS_OK)
        return solver;
    free(solver);
    return NULL;
}

int chess_set(chess_solver *solver, const char *name, const char *value)
{
    return call(solver, "set", "(yy)", name, value);
}

int chess_set_pattern(chess_solver *solver, int32_t n, int32_t first_column, int32_t columns,
                      const int64_t *starts, const int32_t *rows, int index_base)
{
    return call(solver, "set_pattern", "(iiiKKi)", n, first_column, columns, ADDRESS(starts),
                ADDRESS(rows), index_base);
}

int chess_set_overlap(chess_solver *solver, const double *s)
{
    return call(solver, "set_overlap", "(K)", ADDRESS(s));
}

int chess_density_matrix(chess_solver *solver, const double *h, double electrons, double *k,
                         double *w)
{
    return call(solver, "density_matrix", "(KdKK)", ADDRESS(h), electrons, ADDRESS(k), ADDRESS(w));
}

int chess_get(chess_solver *solver, const char *name, double *value)
{
    return call(solver, "get", "(yK)", name, ADDRESS(value));
}

const char *chess_error(const chess_solver *solver)
{
    return (solver ? solver : &no_solver)->message;
}

void chess_destroy(chess_solver *solver)
{
    if (solver)
        call(solver, "destroy", "()");
    free(solver);
}
