/** The one place where the bytes of a user's file become text. */
import { isUtf8 } from 'node:buffer';
import { readFile } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { InputError, messageOf } from './errors.ts';

const LINE_FEED = 0x0a;
const CARRIAGE_RETURN = 0x0d;

const CAUSES: Record<string, string> = {
  ENOENT: 'there is no such file. Check the path',
  EISDIR: 'it is a folder. Name a file',
  EACCES: 'permission is denied. Check who may read it',
};

/** The lines of a file in UTF-8 or UTF-16, gzipped or not, with any line ending. `-` is standard input. */
export async function readLines(file: string): Promise<string[]> {
  const bytes = toUtf8(await readBytes(file));
  const lineEnd = bytes.includes(LINE_FEED) ? LINE_FEED : CARRIAGE_RETURN;
  const lines: string[] = [];
  // Line by line, since a large file does not fit in one string.
  for (let start = 0; start < bytes.length;) {
    const found = bytes.indexOf(lineEnd, start);
    const line = bytes.subarray(start, found < 0 ? bytes.length : found);
    if (!isUtf8(line) || line.includes(0)) {
      throw new InputError(`${file}:${lines.length + 1}: this is not UTF-8 text. Save the file as UTF-8.`);
    }
    // Files that were joined have a byte-order mark at each seam.
    lines.push(line.toString().replace(/^\uFEFF+|\r+$/g, ''));
    start += line.length + 1;
  }
  return lines;
}

async function readBytes(file: string): Promise<Buffer> {
  try {
    const bytes = await (file === '-' ? buffer(process.stdin) : readFile(file));
    return bytes[0] === 0x1f && bytes[1] === 0x8b ? gunzipSync(bytes) : bytes;
  } catch (error) {
    const cause = CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new InputError(`Cannot read ${file}: ${cause}.`);
  }
}

/** UTF-16 shows in its byte-order mark, or in the zero byte of an ASCII first character. */
function toUtf8(bytes: Buffer): Buffer {
  if (bytes.length % 2 === 1) return bytes;
  const [first, second] = bytes;
  const isLittleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const isBigEndian = (first === 0xfe && second === 0xff) || first === 0;
  if (!isLittleEndian && !isBigEndian) return bytes;
  return Buffer.from((isBigEndian ? bytes.swap16() : bytes).toString('utf16le'));
}
