/* The stream of examples/sequence.toml as a plain loop, with the same short cuts: the drive is
 * computed once for each frame, and the eligibility traces are summed backwards over a stretch.
 * sequence_speed.py builds it with the sizes, the times in steps, and the constants defined.
 */
#include <math.h>
#include <string.h>
#include <xmmintrin.h>

#define GAMMA -12.0f
#define P (DELAYS * CHANNELS + 1) /* The last input is the bias's. */
#define TICKS (STRETCH / FRAME)
#define PAST ((DELAYS - 1) * SPACING / FRAME)
#define EACH(i, n) for (int i = 0; i < n; i++)

static inline float phi(float u) { return fmaxf(u - GAMMA, 0) + logf(1 + expf(-fabsf(u - GAMMA))); }
static inline float sigmoid(float x) { return 1 / (1 + expf(fminf(-x, 80))); }

static float ue[N], ui[N], lagged[N], held[N], y[OUTPUTS], integral[OUTPUTS];
static float line[PAST + TICKS][CHANNELS], x[TICKS][P], error[STRETCH][N], gate[STRETCH][N];
static float e[P][N], filtered[P][N], dw[P][N], dout[OUTPUTS][N];

/* What reaches the synapses in each frame of a stretch. */
static void arrive(const float *frames, int first) {
  memmove(line, line[TICKS], sizeof(float) * PAST * CHANNELS);
  EACH(f, TICKS) EACH(c, CHANNELS)
    line[PAST + f][c] = first + f < FRAMES ? frames[(first + f) * CHANNELS + c] : 0;
  EACH(f, TICKS) {
    EACH(k, DELAYS) memcpy(&x[f][k * CHANNELS], line[PAST + f - k * SPACING / FRAME], sizeof *line);
    x[f][P - 1] = 1;
  }
}

static void step(int n, const float *restrict a, const float *target, const float *restrict readout,
                 const float *restrict backward) {
  float miss[OUTPUTS] = {0}, c[OUTPUTS] = {0}, q[N] = {0}, re[N];
  if (target) {
    float top = y[0], total = 0;
    EACH(o, OUTPUTS) top = fmaxf(top, y[o]);
    EACH(o, OUTPUTS) total += miss[o] = expf(y[o] - top);
    EACH(o, OUTPUTS) {
      miss[o] = target[o] - miss[o] / total;
      c[o] = 0.2f * miss[o] + 0.4f * integral[o];
      EACH(i, N) q[i] += c[o] * backward[o * N + i], dout[o][i] += c[o] * held[i];
    }
  }
  EACH(i, N) {
    float exc = re[i] = phi(ue[i]), inh = phi(ui[i]);
    error[n][i] = lagged[i] - inh - GAMMA, gate[n][i] = sigmoid(ue[i] - GAMMA);
    ue[i] += DT / TAU_EXC * (a[i] - inh - ue[i]);
    ui[i] += DT / TAU_INH * (exc - q[i] - ui[i]);
    lagged[i] += DT / TAU_INH * (exc - lagged[i]);
    held[i] += DT / TAU_READOUT * (exc - held[i]);
  }
  EACH(o, OUTPUTS) {
    float sum = c[o] - y[o];
    EACH(i, N) sum += readout[o * N + i] * re[i];
    y[o] += DT / TAU_READOUT * sum;
    integral[o] += DT / 0.1f * (miss[o] - integral[o]);
  }
}

/* Adds the stretch's sum of error times trace to dw, and moves both traces to its end. */
static void sum_traces(void) {
  static float of_x[3][TICKS][N];
  float late[N] = {0}, early[2][N] = {{0}}, kept[N], left = 1;
  const float slow = DT / TAU_TRACE, fast = 1.5f * DT / TAU_EXC;
  EACH(i, N) kept[i] = 1;
  memset(of_x, 0, sizeof of_x);
  for (int n = STRETCH - 1; n >= 0; n--, left *= 1 - slow) EACH(i, N) {
    of_x[0][n / FRAME][i] += fast * early[0][i];
    of_x[1][n / FRAME][i] += fast * early[1][i];
    of_x[2][n / FRAME][i] += fast * kept[i];
    early[0][i] += slow * gate[n][i] * late[i] - fast * early[0][i];
    early[1][i] += slow * gate[n][i] * left - fast * early[1][i];
    late[i] += error[n][i] - slow * late[i];
    kept[i] -= fast * kept[i];
  }
  EACH(p, P) EACH(i, N) {
    float change = late[i] * e[p][i] + early[0][i] * filtered[p][i];
    float trace = left * e[p][i] + early[1][i] * filtered[p][i], input = kept[i] * filtered[p][i];
    _Pragma("GCC unroll 32") EACH(f, TICKS) {
      change += of_x[0][f][i] * x[f][p];
      trace += of_x[1][f][i] * x[f][p];
      input += of_x[2][f][i] * x[f][p];
    }
    dw[p][i] += change, e[p][i] = trace, filtered[p][i] = input;
  }
}

/* w is (P, N). `start` has the rows ue, ui, lagged and held, and then both traces. */
void stream(int stimuli, const float *inputs, const float *targets, const float (*start)[N],
            const float *first_output, float *restrict w, float *restrict readout,
            float *restrict backward) {
  unsigned mode = _mm_getcsr();
  _mm_setcsr(mode | 0x8040); /* As in XLA, tiny numbers count as 0. They would be slow. */
  EACH(i, N) ue[i] = start[0][i], ui[i] = start[1][i], lagged[i] = start[2][i], held[i] = start[3][i];
  EACH(o, OUTPUTS) y[o] = first_output[o], integral[o] = 0;
  memcpy(filtered, start[4], sizeof filtered), memcpy(e, start[4 + P], sizeof e);
  memset(line, 0, sizeof line);

  EACH(s, stimuli) {
    memset(dw, 0, sizeof dw), memset(dout, 0, sizeof dout);
    for (int first = 0; first < STEPS; first += STRETCH) {
      arrive(inputs + (long)s * FRAMES * CHANNELS, first / FRAME);
      EACH(f, TICKS) {
        float a[N] = {0};
        EACH(p, P) EACH(i, N) a[i] += w[p * N + i] * x[f][p];
        for (int n = f * FRAME; n < (f + 1) * FRAME; n++) {
          int is_due = first + n >= WAITING && first + n < WAITING + TAUGHT;
          step(n, a, is_due ? targets + s * OUTPUTS : 0, readout, backward);
        }
      }
      sum_traces();
    }
    EACH(p, P) EACH(i, N) w[p * N + i] += RATE / TAUGHT * dw[p][i];
    EACH(o, OUTPUTS) EACH(i, N) {
      float change = READOUT_RATE / TAUGHT * dout[o][i];
      readout[o * N + i] += change - DECAY * readout[o * N + i];
      backward[o * N + i] += change - DECAY * backward[o * N + i];
    }
  }
  _mm_setcsr(mode);
}
