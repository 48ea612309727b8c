// A large feeder's data come as JSON in gzip and base64. Only a module can wait for them.

{
  const holder = document.getElementById("data");
  const letters = atob(JSON.parse(holder.textContent));
  const bytes = new Uint8Array(letters.length).map((_, k) => letters.charCodeAt(k));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  holder.textContent = await new Response(stream).text();
}
