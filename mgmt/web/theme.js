// Light or dark. This is no module, so that it runs before the page is first drawn.
const prefersDark = matchMedia('(prefers-color-scheme: dark)');

/** A browser may be set to refuse storage. @type {(use: (storage: Storage) => string|null|void) => string|null|void} */
function withStorage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

function applyTheme() {
  const chosen = withStorage((storage) => storage.getItem('theme'));
  document.documentElement.classList.toggle('dark', chosen ? chosen === 'dark' : prefersDark.matches);
}

applyTheme();
prefersDark.addEventListener('change', applyTheme);
document.addEventListener('click', ({ target }) => {
  if (!(target instanceof Element) || target.id !== 'theme') return;
  const isDark = document.documentElement.classList.toggle('dark');
  withStorage((storage) => storage.setItem('theme', isDark ? 'dark' : 'light'));
});
