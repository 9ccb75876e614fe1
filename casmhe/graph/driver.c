/* Runs the generated function `casmhe_row` over many rows and times each, so that a whole log is one call from Python. */
#include <string.h>

typedef struct {
  double *state, *next, *constants, *rows, *results, *history, *w;
  casadi_int *iw;
  const double **arg;
  double **res;
  const long long *history_positions;
  long long count, state_size, row_size, result_size, history_size;
} job;

#ifdef _WIN32
/* MinGW's clock_gettime lives in a DLL of its own, which Python would not find. */
#include <windows.h>
#define EXPORTED __declspec(dllexport)

static double now_ms(void) {
  LARGE_INTEGER ticks, per_second;
  QueryPerformanceCounter(&ticks);
  QueryPerformanceFrequency(&per_second);
  return 1e3 * (double)ticks.QuadPart / (double)per_second.QuadPart;
}
#else
#include <time.h>
#define EXPORTED __attribute__((visibility("default")))

static double now_ms(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return 1e3 * (double)t.tv_sec + 1e-6 * (double)t.tv_nsec;
}
#endif

/* Returns how many rows were taken. It stops at one that fails, as at an assertion, with the state from before it. */
EXPORTED int casmhe_run(const job *j) {
  long long i, k;
  for (i = 0; i < j->count; ++i) {
    double *result = j->results + i * j->result_size, began = now_ms();
    j->arg[0] = j->state;
    j->arg[1] = j->constants;
    j->arg[2] = j->rows + i * j->row_size;
    j->res[0] = j->next;
    j->res[1] = result;
    if (casmhe_row(j->arg, j->res, j->iw, j->w, 0)) break;
    memcpy(j->state, j->next, sizeof(double) * (size_t)j->state_size);
    result[j->result_size - 1] = now_ms() - began;
    for (k = 0; k < j->history_size; ++k) j->history[i * j->history_size + k] = j->state[j->history_positions[k]];
  }
  return (int)i;
}
