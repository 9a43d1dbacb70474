// treering/stac: stamp and verify static STAC catalogs. treering/verify checks a single object's proof.
export { type StampOptions, type StampReport, stampCatalog } from './stamp.js';
export { type StacReport, type StacVerifyOptions, verifyStac } from './verify.js';
export type { Finding } from './walk.js';
