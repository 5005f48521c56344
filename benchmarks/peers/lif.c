/* The stream of examples/lif.toml as a plain loop: the limit of speed. One hidden layer of equal
 * cells, and constant learning rates. lif_speed.py builds it with the sizes and constants defined.
 * Without `given` normal numbers it draws its own: xoshiro128+ for each cell, then Box and Muller.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define DT 0.001f
#define STEPS (WAITING + TAUGHT)
#define EACH(i, n) for (int i = 0; i < n; i++)

static uint32_t s0[N], s1[N], s2[N], s3[N];

static inline float uniform(int i) {
  uint32_t result = s0[i] + s3[i], shifted = s1[i] << 9;
  s2[i] ^= s0[i], s3[i] ^= s1[i], s1[i] ^= s2[i], s0[i] ^= s3[i];
  s2[i] ^= shifted, s3[i] = s3[i] << 11 | s3[i] >> 21;
  return ((int)(result >> 9) + 0.5f) / (1 << 23);
}

static void draw(float *restrict normal) {
  static float radius[N], angle[N];
  EACH(i, N) radius[i] = sqrtf(-2 * logf(uniform(i))), angle[i] = 6.2831853f * uniform(i);
  EACH(i, N) normal[i] = radius[i] * cosf(angle[i]);
  EACH(i, N) normal[N + i] = radius[i] * sinf(angle[i]);
}

/* One step of a population: v moves by `share` of the way to its input, and s is its synapse. */
static inline void move(float *restrict v, float *restrict s, float *restrict held,
                        const float *input, const float *normal, float share) {
  float noise = SIGMA * sqrtf(share * (2 - share));
  EACH(i, N) {
    float moved = fmaxf(v[i] + share * (input[i] - v[i]) + noise * normal[i], -2);
    moved = held[i] > 0 ? 0 : moved;
    v[i] = moved >= 1 ? 0 : moved;
    held[i] = moved >= 1 ? 2 : held[i] - 1;
    s[i] += (moved >= 1 ? 10 : 0) - DT / 0.01f * s[i];
  }
}

void stream(int stimuli, const float *inputs, const float *targets, const float *given,
            float *restrict w, float *restrict b, float *restrict readout, float *restrict backward) {
  static float a[N], ve[N], vi[N], se[N], si[N], held_e[N], held_i[N], trace[N], q[N], normal[2 * N];
  static float to_exc[N], to_inh[N], exc[N], inh[N], pre[N], delta[N], mean_exc[N], mean_inh[N];
  float y[OUTPUTS] = {0}, integral[OUTPUTS] = {0}, mean_power = 0;
  EACH(i, N) {
    ve[i] = vi[i] = se[i] = si[i] = held_e[i] = held_i[i] = trace[i] = mean_exc[i] = mean_inh[i] = 0;
    delta[i] = DELTA, s0[i] = mrand48(), s1[i] = mrand48(), s2[i] = mrand48(), s3[i] = mrand48();
  }

  EACH(n, stimuli) {
    const float *x = inputs + (long)n * INPUTS, *target = targets + n * OUTPUTS;
    float control[OUTPUTS] = {0}, power = 0, seen = fminf(n + 1, MEMORY);
    EACH(i, N) {
      float sum = b[i];
      EACH(j, INPUTS) sum += w[i * INPUTS + j] * x[j];
      a[i] = sum, exc[i] = inh[i] = pre[i] = q[i] = 0;
    }
    EACH(t, STEPS) {
      float e[OUTPUTS] = {0}, c[OUTPUTS] = {0}, taught = t >= WAITING;
      if (taught) {
        float top = y[0], total = 0;
        EACH(o, OUTPUTS) top = fmaxf(top, y[o]);
        EACH(o, OUTPUTS) total += e[o] = expf(y[o] - top);
        EACH(i, N) q[i] = 0;
        EACH(o, OUTPUTS) {
          e[o] = target[o] - e[o] / total;
          control[o] += c[o] = 0.2f * e[o] + 0.4f * integral[o];
          EACH(i, N) q[i] += ALPHA * c[o] * backward[o * N + i];
        }
      }
      EACH(o, OUTPUTS) {
        float sum = c[o] - y[o];
        EACH(i, N) sum += readout[o * N + i] * se[i];
        y[o] += DT / 0.02f * sum;
        integral[o] += DT / 0.1f * (e[o] - integral[o]);
      }
      EACH(i, N) {
        exc[i] += trace[i] / STEPS, inh[i] += si[i] / STEPS, pre[i] += taught * se[i];
        trace[i] += DT / 0.01f * (se[i] - trace[i]);
        to_exc[i] = 0.5f + a[i] - 0.05f * si[i], to_inh[i] = 0.8f + 0.05f * (se[i] - q[i]);
      }
      const float *noise = given ? given + ((long)n * STEPS + t) * 2 * N : (draw(normal), normal);
      move(ve, se, held_e, to_exc, noise, DT / 0.02f);
      move(vi, si, held_i, to_inh, noise + N, DT / 0.01f);
    }
    EACH(j, INPUTS) power += x[j] * x[j];
    mean_power += (power - mean_power) / seen;
    EACH(i, N) {
      float error = mean_inh[i] - inh[i] + delta[i] * (exc[i] - mean_exc[i]);
      float gate = 1 / (1 + expf(fminf((GATE - a[i]) / GATE_WIDTH, 80)));
      float change = n ? RATE * error * gate * STEPS / TAUGHT : 0;
      b[i] += change, change *= INPUT_POWER / mean_power;
      EACH(j, INPUTS) w[i * INPUTS + j] += change * x[j];
      mean_exc[i] += (exc[i] - mean_exc[i]) / seen, mean_inh[i] += (inh[i] - mean_inh[i]) / seen;
      delta[i] = fminf(fmaxf(delta[i] + DELTA_RATE * (1 - 10 * exc[i] / TARGET_RATE), 0), STEEPEST);
    }
    EACH(o, OUTPUTS) EACH(i, N) {
      float change = READOUT_RATE * control[o] * pre[i] / (TAUGHT * TAUGHT);
      readout[o * N + i] += change - DECAY * readout[o * N + i];
      backward[o * N + i] += change - DECAY * backward[o * N + i];
    }
  }
}
