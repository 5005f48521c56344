/* The stream in rates with several hidden layers, as a plain loop. stream_speed.py builds it with
 * N cells in each of LAYERS, INPUTS and OUTPUTS defined. It takes the short cuts of stream.c.
 */
#include <math.h>

#define WAITING 70
#define TAUGHT 80
#define DT 0.001f
#define GAMMA -12.0f
#define TOP (LAYERS - 1)
#define EACH(i, n) for (int i = 0; i < n; i++)

static inline float phi(float u) { return fmaxf(u - GAMMA, 0) + logf(1 + expf(-fabsf(u - GAMMA))); }
static inline float sigmoid(float x) { return 1 / (1 + expf(fminf(-x, 80))); }

static inline float dot(const float *a, const float *b, int n) {
  float sum = 0;
  EACH(j, n) sum += a[j] * b[j];
  return sum;
}

/* Each matrix gains post · preᵀ, and decays. */
static void learn(float *restrict w, const float *post, const float *pre, int rows, int columns,
                  float rate, float decay) {
  EACH(i, rows) EACH(j, columns) w[i * columns + j] += rate * post[i] * pre[j] - decay * w[i * columns + j];
}

void stream(int stimuli, const float *inputs, const float *targets, float *restrict w,
            float b[restrict LAYERS][N], float *restrict readout, float *restrict backward,
            float between[restrict TOP][N * N], float between_backward[restrict TOP][N * N],
            float alpha, float rate, float readout_rate, float decay) {
  static float ue[LAYERS][N], ui[LAYERS][N], trace[LAYERS][N], a[LAYERS][N], q[LAYERS][N];
  static float exc[LAYERS][N], inh[LAYERS][N], post[LAYERS][N], posts[LAYERS][N], pres[LAYERS][N];
  float y[OUTPUTS] = {0}, integral[OUTPUTS] = {0};
  EACH(l, LAYERS) EACH(i, N) ue[l][i] = ui[l][i] = trace[l][i] = 0;

  EACH(n, stimuli) {
    const float *x = inputs + (long)n * INPUTS, *target = targets + n * OUTPUTS;
    float control[OUTPUTS] = {0};
    EACH(i, N) a[0][i] = b[0][i] + dot(w + i * INPUTS, x, INPUTS);
    EACH(l, LAYERS) EACH(i, N) posts[l][i] = pres[l][i] = 0;

    EACH(t, WAITING + TAUGHT) {
      float e[OUTPUTS] = {0}, c[OUTPUTS] = {0}, taught = t >= WAITING;
      EACH(l, LAYERS) EACH(i, N) {
        exc[l][i] = phi(ue[l][i]), inh[l][i] = phi(ui[l][i]), q[l][i] = 0;
        post[l][i] = (trace[l][i] - inh[l][i] - GAMMA) * sigmoid(ue[l][i] - GAMMA);
        posts[l][i] += post[l][i], pres[l][i] += taught * exc[l][i];
      }
      if (taught) {
        float top = y[0], total = 0;
        EACH(o, OUTPUTS) top = fmaxf(top, y[o]);
        EACH(o, OUTPUTS) total += e[o] = expf(y[o] - top);
        EACH(o, OUTPUTS) {
          e[o] = target[o] - e[o] / total;
          control[o] += c[o] = 0.2f * e[o] + 0.4f * integral[o];
          EACH(i, N) q[TOP][i] += alpha * c[o] * backward[o * N + i];
        }
      }
      EACH(l, TOP) EACH(i, N) {
        a[l + 1][i] = b[l + 1][i] + dot(between[l] + i * N, exc[l], N);
        EACH(j, N) q[l][j] += post[l + 1][i] * between_backward[l][i * N + j];
      }
      EACH(l, LAYERS) EACH(i, N) {
        ue[l][i] += DT / 0.02f * (a[l][i] - inh[l][i] - ue[l][i]);
        ui[l][i] += DT / 0.005f * (exc[l][i] - q[l][i] - ui[l][i]);
        trace[l][i] += DT / 0.005f * (exc[l][i] - trace[l][i]);
      }
      EACH(o, OUTPUTS) {
        y[o] += DT / 0.02f * (dot(readout + o * N, exc[TOP], N) + c[o] - y[o]);
        integral[o] += DT / 0.1f * (e[o] - integral[o]);
      }
    }

    EACH(l, LAYERS) EACH(i, N) b[l][i] += rate * posts[l][i] / TAUGHT;
    learn(w, posts[0], x, N, INPUTS, rate / TAUGHT, 0);
    EACH(l, TOP) {
      learn(between[l], posts[l + 1], pres[l], N, N, rate / (TAUGHT * TAUGHT), decay);
      learn(between_backward[l], posts[l + 1], pres[l], N, N, rate / (TAUGHT * TAUGHT), decay);
    }
    learn(readout, control, pres[TOP], OUTPUTS, N, readout_rate / (TAUGHT * TAUGHT), decay);
    learn(backward, control, pres[TOP], OUTPUTS, N, readout_rate / (TAUGHT * TAUGHT), decay);
  }
}
