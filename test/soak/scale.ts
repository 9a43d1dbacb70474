/** `npm run soak` runs these tests at length; otherwise they are short. TREERING_SEED picks other random choices. */
export const isLong = process.env.TREERING_SOAK === 'long';
export const SEED = Number(process.env.TREERING_SEED ?? 1);

/** Integers below a bound, from a seed (the Lehmer generator). */
export function randomFrom(seed) {
  let state = ((seed * 7919) % 2_147_483_646) + 1;
  return (bound) => {
    state = (state * 48_271) % 2_147_483_647;
    return state % bound;
  };
}
