/** An entry of about 250 bytes, with its keys out of order. Each "@" becomes a number that makes it distinct. */
export const TEMPLATE = JSON.stringify({
  name: 'pkg-@',
  version: '1.4.2',
  publisher: { id: 48213, domain: 'example.com' },
  sha256: '9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08',
  size: 183422,
  tags: ['stable', 'signed'],
  published: '2026-01-15T09:30:00Z',
});

export function entryText(id: string): string {
  return TEMPLATE.replace('@', id);
}
