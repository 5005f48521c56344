/* The stream of examples/stream.toml and spiking.toml as a plain loop: the limit of speed.
 * One hidden layer, constant learning rates, and the default constants. stream_speed.py builds it
 * with N cells, INPUTS, OUTPUTS and SPIKES defined.
 */
#include <math.h>

#define WAITING 70
#define TAUGHT 80
#define DT 0.001f
#define GAMMA -12.0f
#define RESTING 8.0f
#define EACH(i, n) for (int i = 0; i < n; i++)

static inline float phi(float u) { return fmaxf(u - GAMMA, 0) + logf(1 + expf(-fabsf(u - GAMMA))); }
static inline float sigmoid(float x) { return 1 / (1 + expf(fminf(-x, 80))); }

void stream(int stimuli, const float *inputs, const float *targets, float *restrict w,
            float *restrict b, float *restrict readout, float *restrict backward,
            const float *phases, float alpha, float rate, float readout_rate, float decay) {
  static float a[N], ue[N], ui[N], uv[N], trace[N], late[N], slow[N], ve[N], vi[N], se[N], si[N];
  static float re[N], q[N], post[N], pre[N], y[OUTPUTS], integral[OUTPUTS];
  EACH(i, N) {
    ue[i] = ui[i] = uv[i] = trace[i] = late[i] = slow[i] = 0;
    ve[i] = phases[i], vi[i] = phases[N + i], se[i] = si[i] = phi(0);
  }
  EACH(o, OUTPUTS) y[o] = integral[o] = 0;

  EACH(n, stimuli) {
    const float *x = inputs + (long)n * INPUTS, *target = targets + n * OUTPUTS;
    float control[OUTPUTS] = {0};
    EACH(i, N) {
      float sum = b[i];
      EACH(j, INPUTS) sum += w[i * INPUTS + j] * x[j];
      a[i] = sum, post[i] = pre[i] = q[i] = 0;
    }
    EACH(t, WAITING + TAUGHT) {
      float e[OUTPUTS] = {0}, c[OUTPUTS] = {0}, taught = t >= WAITING;
      if (taught) {
        float top = y[0], total = 0;
        EACH(o, OUTPUTS) top = fmaxf(top, y[o]);
        EACH(o, OUTPUTS) total += e[o] = expf(y[o] - top);
        EACH(i, N) q[i] = 0;
        EACH(o, OUTPUTS) {
          e[o] = target[o] - e[o] / total;
          control[o] += c[o] = 0.2f * e[o] + 0.4f * integral[o];
          EACH(i, N) q[i] += alpha * c[o] * backward[o * N + i];
        }
      }
      EACH(i, N) {
        float exc = phi(ue[i]), inh = phi(ui[i]), current = q[i];
        if (SPIKES) {
          ve[i] += DT * 10 * exc, vi[i] += DT * 10 * inh;
          exc = se[i], inh = si[i];
          float ne = floorf(ve[i]), ni = floorf(vi[i]);
          ve[i] -= ne, se[i] += 10 * ne - DT / 0.01f * exc;
          vi[i] -= ni, si[i] += 10 * ni - DT / 0.01f * inh;
          post[i] += (late[i] - inh - GAMMA) * sigmoid(slow[i] - phi(0) - GAMMA);
          late[i] += DT / 0.01f * (trace[i] - late[i]);
          slow[i] += DT / 0.02f * (a[i] - slow[i]);
          current = fmaxf(RESTING + uv[i], 0) - RESTING;
          uv[i] += DT / 0.005f * (q[i] - uv[i]);
        } else {
          post[i] += (trace[i] - inh - GAMMA) * sigmoid(ue[i] - GAMMA);
        }
        re[i] = exc, pre[i] += taught * exc;
        ue[i] += DT / 0.02f * (a[i] - inh - ue[i]);
        ui[i] += DT / 0.005f * (exc - current - ui[i]);
        trace[i] += DT / 0.005f * (exc - trace[i]);
      }
      EACH(o, OUTPUTS) {
        float sum = c[o] - y[o];
        EACH(i, N) sum += readout[o * N + i] * re[i];
        y[o] += DT / 0.02f * sum;
        integral[o] += DT / 0.1f * (e[o] - integral[o]);
      }
    }
    EACH(i, N) {
      float change = rate * post[i] / TAUGHT;
      b[i] += change;
      EACH(j, INPUTS) w[i * INPUTS + j] += change * x[j];
    }
    EACH(o, OUTPUTS) EACH(i, N) {
      float change = readout_rate * control[o] * pre[i] / (TAUGHT * TAUGHT);
      readout[o * N + i] += change - decay * readout[o * N + i];
      backward[o * N + i] += change - decay * backward[o * N + i];
    }
  }
}
