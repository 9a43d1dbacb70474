import { TreeringError } from '../errors.js';
import { LIMITS } from '../formats/json/limits.js';
import { encodeUtf8 } from '../formats/json/text.js';
import { html } from './dom.js';

/** The answer to a batch of 10,000 entries fits within this. */
export const MAX_PROOF_BYTES = 32 * 1024 * 1024;

/** An input for pasted text, or for a file that is chosen or dropped. A file's bytes are kept as they are. */
export class TextOrFileInput {
  readonly element: HTMLElement;
  readonly #area: HTMLTextAreaElement;
  readonly #limit: number;
  #file: File | undefined;

  constructor(label: string, placeholder: string, rows: number, limit: number = LIMITS.entryTextBytes) {
    this.#limit = limit;
    this.#area = html('textarea', { placeholder, rows, spellcheck: 'false' });
    const chooser = html('input', { type: 'file', 'aria-label': `Choose a file: ${label.toLowerCase()}` });
    this.element = html('div', { class: 'field' }, html('label', {}, label, this.#area), chooser);
    chooser.addEventListener('change', () => this.#take(chooser.files?.[0]));
    this.#area.addEventListener('input', () => {
      this.#file = undefined;
    });
    this.element.addEventListener('dragover', (event) => event.preventDefault());
    this.element.addEventListener('drop', (event) => {
      if (!event.dataTransfer?.files[0]) return;
      event.preventDefault();
      this.#take(event.dataTransfer.files[0]);
    });
  }

  set text(text: string) {
    this.#file = undefined;
    this.#area.value = text;
  }

  async bytes(): Promise<Uint8Array | undefined> {
    const size = this.#file?.size ?? this.#area.value.length;
    if (size > this.#limit)
      throw new TreeringError('invalid_argument', `an input passes its limit of ${this.#limit} bytes`);
    if (this.#file) return new Uint8Array(await this.#file.arrayBuffer());
    return this.#area.value.trim() ? encodeUtf8(this.#area.value) : undefined;
  }

  #take(file: File | undefined): void {
    this.text = file ? `(the file ${file.name})` : '';
    this.#file = file;
  }
}
