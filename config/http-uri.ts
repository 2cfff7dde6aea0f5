import type { OptionsOf } from './schemas/blockdev.js';
import { parseUrl, type UriScheme } from './uri.js';

function webScheme(driver: 'http' | 'https'): UriScheme<OptionsOf<'http' | 'https'>> {
  return {
    names: [driver],
    hasFolders: true,
    parse: (uri) => ({ options: { driver, url: parseUrl(uri, `${driver}://HOST[:PORT]/PATH`).href } }),
    format: ({ url }) => (URL.canParse(url) ? new URL(url).href : undefined),
  };
}

export const httpScheme = webScheme('http');
export const httpsScheme = webScheme('https');
