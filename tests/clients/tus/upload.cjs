// node upload.cjs FILE OPTIONS_AS_JSON. Prints a line of JSON for each response, and exits 1 if the upload fails.
const fs = require("node:fs");
const tus = require("tus-js-client");

const [file, options] = process.argv.slice(2);
const { retryOn429, ...settings } = JSON.parse(options);

const upload = new tus.Upload(fs.readFileSync(file), {
  ...settings,
  onShouldRetry: retryOn429 ? (error) => error.originalResponse?.getStatus() === 429 : undefined,
  onAfterResponse(request, response) {
    const offset = request.getHeader("Upload-Offset") ?? response.getHeader("Upload-Offset");
    console.log(JSON.stringify({ method: request.getMethod(), url: request.getURL(), status: response.getStatus(), offset: Number(offset) }));
  },
  onError(error) {
    console.error(error.message);
    process.exitCode = 1;
  },
});
upload.start();
